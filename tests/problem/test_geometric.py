"""Which half-lines are solved in their logarithm, and which controls as shares of them."""

import math

import onnxruntime
import pytest
import torch
from helpers import error, generator, quick_solve

import hjb_lightning as hjb
from benchmarks.problems.textbook import investors, planners
from benchmarks.problems.writing import PRICES, written
from hjb_lightning.problem import inspection
from hjb_lightning.problem.coordinates import Coordinates

REGION = hjb.Box([0.7], [1.4])
X = REGION.sample(50, generator())


def priced(drift, noise):
    terms = {"b": lambda x, u: drift(x), "sigma": lambda x, u: noise(x), "f": lambda x, u: x[:, 0]}
    return written(PRICES, **terms, discount=0.5, region=REGION)


def commodity():
    """Schwartz's model: log x reverts to 0 at the rate 1/2, with the noise 0.3."""
    return priced(lambda x: x * (0.045 - x.log() / 2), lambda x: 0.3 * x)


def worth():
    t = torch.linspace(0, 50, 20001, dtype=torch.float64)
    exponent = X.log() * (-t / 2).exp() + 0.045 * (1 - (-t).exp()) - t / 2
    return torch.trapezoid(exponent.exp(), t)


@pytest.mark.parametrize(
    ("problem", "geometric"),
    [
        (priced(lambda x: 0.05 * x, lambda x: 0.2 * x), True),
        (commodity(), True),
        (priced(lambda x: -x, lambda x: 0.2 * x.sqrt()), False),
        (priced(lambda x: 1 - x, lambda x: 0.2 * x), False),
    ],
    ids=["a price", "its logarithm reverts", "noise as a root", "a drift at 0"],
)
def test_drift_and_noise_must_shrink_with_the_state(problem, geometric):
    assert inspection.examine(problem)[0].coordinates.curved == geometric


def test_a_commodity():
    assert error(quick_solve(commodity(), effort="quick").value(X), worth()) < 1e-3


def test_what_was_stored_with_a_plain_axis_keeps_it(monkeypatch):
    settings = {"effort": "quick", "default_root_dir": "runs"}
    with monkeypatch.context() as patch:
        patch.setattr(inspection, "geometric_axes", lambda *_: Coordinates.plain(1))
        quick_solve(commodity(), **settings).save("plain.hjb")
    assert hjb.load("plain.hjb").check(commodity()).ok
    for way in {"ckpt_path": "last"}, {"start_from": "plain.hjb"}:
        solution = quick_solve(commodity(), **settings, **way)
        assert not solution.snapshot.outline.coordinates.curved
        assert error(solution.value(X), worth()) < 1e-3


def eater(utility, unit=1.0, **terms):
    region = hjb.Box([unit], [3 * unit])
    terms = {"b": lambda x, u: 0.02 * x - u, "f": lambda x, u: utility(u[:, 0]), "g": None} | terms
    return written(PRICES, PRICES, discount=0.1, maximize=True, region=region, **terms)


AMOUNTS = {
    "a logarithm": (lambda: eater(torch.log), [1]),
    "in millions": (lambda: eater(torch.log, 1e6), [1]),
    "in millionths": (lambda: eater(torch.log, 1e-6), [1]),
    "confined": (lambda: eater(torch.log, boundary=hjb.Confine()), [1]),
    "a root, and ruin earns nothing": (lambda: eater(torch.sqrt, g=0), [1]),
    "a root, and ruin earns a prize": (lambda: eater(torch.sqrt, g=5), []),
    "ruin ends a negative utility": (lambda: eater(lambda c: -1 / c, g=0), []),
    "the wall gives wealth away": (lambda: eater(torch.sqrt, boundary=hjb.Reflect()), []),
    "a finite marginal utility": (lambda: eater(lambda c: -(-20 * c).expm1(), g=0), []),
    "an income": (lambda: eater(torch.log, b=lambda x, u: 1 - u, boundary=hjb.Confine()), []),
    "a tiny income": (
        lambda: eater(torch.log, b=lambda x, u: 1e-5 + x / 50 - u, boundary=hjb.Confine()),
        [],
    ),
    "ruin ends a toll": (
        lambda: eater(torch.sqrt, g=0, jumps=hjb.Jump(1, torch.clone, cost=-1)),
        [],
    ),
    "a mine that runs out": (lambda: planners.mine()[0], []),
    "a share and an amount": (lambda: investors.retirement()[0], [0, 1]),
    "two shares": (lambda: investors.bequest()[0], []),
    "above subsistence": (lambda: investors.subsistence()[0], [1, 1]),
}


@pytest.mark.parametrize("case", AMOUNTS)
def test_which_controls_are_amounts(case):
    problem, amounts = AMOUNTS[case]
    assert inspection.examine(problem())[0].coordinates.amounts.sum(0).tolist() == amounts


def test_an_amount_is_in_the_users_units_wherever_it_shows():
    problem, x = eater(torch.log, 100.0), 200 * X
    settings = {"effort": "quick", "default_root_dir": "runs"}
    solution = quick_solve(problem, **settings, start_from=lambda x: 0.3 * x)
    solution.save("eater.hjb")
    resumed = quick_solve(problem, **settings, ckpt_path="last")
    warm = quick_solve(problem, effort="quick", start_from="eater.hjb")
    for one in solution, hjb.load("eater.hjb"), resumed, warm:
        assert error(one.control(x), 0.1 * x) < 1e-4
    assert solution.check().ok
    with pytest.raises(ValueError, match="other coordinates"):
        solution.check(eater(torch.log, 100.0, b=lambda x, u: 9 - u, boundary=hjb.Confine()))
    solution.export("eater.onnx")
    assert onnxruntime.InferenceSession("eater.onnx").run(["control"], {"x": x.numpy()})[
        0
    ] == pytest.approx(0.1 * x.numpy(), rel=1e-4)
    for share, policy in (0.1, None), (0.3, lambda x: 0.3 * x):
        paths = solution.simulate([200.0], policy=policy)
        assert paths.costs.mean() == pytest.approx(
            10 * math.log(200 * share) + 2 - 100 * share, 1e-2
        )
    assert error(solution.value(x), 10 * (0.1 * x[:, 0]).log() - 8) < 1e-4


def test_what_was_stored_with_plain_amounts_keeps_them(monkeypatch):
    problem, settings = planners.cake()[0], {"effort": "quick", "default_root_dir": "runs"}
    with monkeypatch.context() as patch:
        patch.setattr(inspection, "geometric_axes", lambda *_: Coordinates.plain(1))
        quick_solve(problem, **settings).save("plain.hjb")
    for way in {"ckpt_path": "last"}, {"start_from": "plain.hjb"}:
        solution = quick_solve(problem, **settings, **way)
        assert not solution.snapshot.outline.coordinates.curved
        assert error(solution.control(X), 0.2 * X) < 3e-2


def test_a_portfolio_has_one_best_choice():
    equation, scales = inspection.examine(investors.reverting_premium()[0])
    assert not len(inspection.survey(equation, scales).control_cells)


@pytest.mark.parametrize(
    ("cost", "exponent"),
    [(lambda x: (-3 * x).exp(), -3), (lambda x: x.cosh(), 0), (lambda x: (x + 50) ** 4, 0)],
)
def test_the_size_of_v_follows_an_exponential_cost(cost, exponent):
    terms = {"sigma": 1.0, "terminal": lambda x: cost(x[:, 0]), "horizon": 1.0, "region": REGION}
    growth = inspection.examine(written(hjb.Reals(1), **terms))[1].growth
    assert growth[:, 0].tolist() == pytest.approx([exponent] * 2)


def two_prices(cost, **terms):
    terms |= {"b": lambda x: 0.01 * x, "sigma": lambda x: 0.2 * x, "f": cost, "g": None}
    region = hjb.Box([1, 1], [2, 2])
    return written(hjb.Box([0, 0], [math.inf] * 2), discount=0.5, region=region, **terms)


@pytest.mark.parametrize(
    ("problem", "degree"),
    [
        (two_prices(lambda x: (x[:, 0] - x[:, 1]).relu()), 1),
        (two_prices(lambda x: x.sum(-1) ** -2), -2),
        (two_prices(lambda x: x[:, 0].minimum(x[:, 1] ** 2)), None),
        (two_prices(lambda x: x[:, 0] / x.sum(-1)), None),
        (two_prices(lambda x: x.sum(-1), horizon=1.0, terminal=0), None),
    ],
)
def test_the_size_of_v_follows_the_sum_of_prices_that_scale_the_costs(problem, degree):
    scales = inspection.examine(problem)[1]
    assert scales.summed == pytest.approx(degree or 0)
    assert not degree or scales.growth[0].sum().item() == pytest.approx(degree)


@pytest.mark.parametrize("weight", [-3, 0.3, 3])
@pytest.mark.parametrize("powers", [[[0, 0], [1, -0.5], [0, 2]], [[0, 0.3], [0.5, 0], [0.3, 0.6]]])
def test_the_size_of_v_follows_a_sum_of_products_of_prices(powers, weight):
    def cost(x):
        return (x[:, None] ** x.new_tensor(powers)).prod(-1) @ x.new_tensor([1, weight, 1])

    scales = inspection.examine(two_prices(cost))[1]
    assert scales.summed == 1 and scales.terms[:, :2].numpy() == pytest.approx(
        torch.tensor(powers).numpy(), abs=0.02
    )


def test_a_linear_quadratic_problem_keeps_its_states_unless_it_was_stored_otherwise():
    fund, steeper = investors.pension_fund()[0], investors.pension_fund()[0]
    type(steeper).running_cost = staticmethod(lambda x, u: u[:, 1] ** 2 + x.diff()[:, 0] ** 4)
    logarithm = inspection.examine(steeper)[0].coordinates
    assert logarithm.side.tolist() == [0, 1]
    assert not inspection.examine(fund)[0].coordinates.curved
    assert inspection.examine(fund, known=logarithm)[0].coordinates.matches(logarithm)
