"""Controls whose cost is not quadratic."""

import kinds
import numpy as np
import onnxruntime
import pytest
import torch
from helpers import error, generator, quick_solve

import hjb_lightning as hjb
from hjb_lightning.problem.inspection import examine

BALL = hjb.Ball(6)


def priced(cost, controls=None, drift=lambda self, x, u: u):
    methods = {
        "drift": drift,
        "running_cost": lambda self, x, u: 1 + cost(x, u),
        "boundary_cost": lambda self, x: 0.5,
    }
    return kinds.stated(BALL, controls or hjb.Reals(6), methods=methods)


def by_power(power, limit=np.inf):
    """f is Σ|u|ᵖ/p, and what makes V = |x|²/2. Also the best control."""

    def best(x):
        return (-x.sign() * x.abs() ** (1 / (power - 1))).clamp(-limit, limit)

    def cost(x, u):
        return ((u.abs() ** power - best(x).abs() ** power) / power - x * best(x)).sum(-1) - 4

    return priced(cost, hjb.Box([-limit] * 6, [limit] * 6)), best


@pytest.mark.parametrize(("power", "limit"), [(1.5, np.inf), (4, np.inf), (4, 0.7)])
def test_a_power_cost_gives_its_control_in_a_file_and_a_graph_too(power, limit, tmp_path):
    problem, best = by_power(power, limit)
    quick_solve(problem, effort="quick").save(tmp_path / "power.hjb")
    solution, x = hjb.load(tmp_path / "power.hjb"), BALL.sample(500, generator())
    assert error(solution.value(x), x.square().sum(-1) / 2) < 1e-4
    assert error(solution.control(x), best(x)) < 2e-3
    solution.export(tmp_path / "power.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "power.onnx")
    assert error(torch.tensor(session.run(None, {"x": x.float().numpy()})[1]), best(x)) < 2e-3


def test_a_proportional_cost_leaves_the_control_at_0_until_it_pays():
    def best(x):
        return -x.sign() * (x.abs() - 0.3).relu()

    def price(u):
        return 0.3 * u.abs() + u**2 / 2

    problem = priced(lambda x, u: (price(u) - price(best(x)) - x * best(x)).sum(-1) - 4)
    x = BALL.sample(500, generator())
    assert error(quick_solve(problem, effort="quick").control(x), best(x)) < 2e-3


def test_a_discount_that_follows_the_control_counts_too():
    def best(x):
        return -x

    def discount(u):
        return 1 + u.sum(-1) / 20

    def running_cost(self, x, u):  # V = |x|²/2, and the term linear in u makes u = -x the best
        value = x.square().sum(-1, keepdim=True) / 2
        price = value / 20 - x - best(x) - best(x) ** 3

        def paid(u):
            return (u**4 / 4 + u**2 / 2 + price * u).sum(-1)

        rest = paid(best(x)) + (x * best(x)).sum(-1) + 2 - discount(best(x)) * value[:, 0]
        return paid(u) - rest

    methods = {
        "drift": lambda self, x, u: u,
        "diffusion": lambda self, x, u: 2**0.5,
        "running_cost": running_cost,
        "boundary_cost": lambda self, x: 0.5,
        "discount": lambda self, x, u: discount(u),
    }
    problem = kinds.stated(hjb.Ball(2), hjb.Box([-3, -3], [3, 3]), methods=methods)
    solution, x = quick_solve(problem, effort="quick"), problem.domain.sample(500, generator())
    assert solution.snapshot.networks.scales.control_link.numel()
    assert error(solution.control(x), best(x)) < 2e-3


def test_only_the_bent_axes_stand_for_their_marginal_cost():
    def drift(self, x, u):  # the first control acts by its cube, and costs the square of that
        return (2 + x[:, :1]) * torch.cat([u[:, :1] + u[:, :1] ** 3, u[:, 1:]], dim=1)

    problem = priced(
        lambda x, u: (u[:, 0] + u[:, 0] ** 3) ** 2 + (u[:, 1:] ** 2).sum(-1), None, drift
    )
    scales = examine(problem)[1]
    outputs, plain = scales.control_link
    u = scales.control_scale[0] * plain[0]
    assert np.corrcoef(outputs[0], u + u**3)[0, 1] == pytest.approx(1, abs=1e-9)
    assert torch.equal(outputs[1:], plain[1:])


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, u: (u**2).sum(-1),
        lambda x, u: (u**2).sum(-1) ** 2,
        lambda x, u: (u**2 + x**2 * u**4).sum(-1),
        lambda x, u: (u**2 / 1e4 + (1 + u**2).sqrt()).sum(-1),
    ],
    ids=["quadratic", "coupled", "another shape at each x", "levels off"],
)
def test_other_costs_leave_the_control_as_it_is(cost):
    assert not examine(priced(cost))[1].control_link.numel()


def test_a_stored_table_that_does_not_rise_is_refused(tmp_path):
    quick_solve(by_power(4)[0], iterations=1).save(path := tmp_path / "power.hjb")
    content = torch.load(path)
    content["solution"]["scales"]["control_link"][0, 0, 5] = 1e9
    torch.save(content, path)
    with pytest.raises(ValueError, match="does not rise"):
        hjb.load(path)
