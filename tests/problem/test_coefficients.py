"""Every way to write a coefficient gives the same equation."""

import numpy as np
import pytest
import torch
from helpers import BY_GRADIENTS, error, generator, quick_solve, variant

import hjb_lightning as hjb
from hjb_lightning import parts
from hjb_lightning.problem.inspection import examine
from hjb_lightning.solvers.curvature import slope_and_bend

MATRIX = [[1.0, 0.5, 0.0], [0.0, 2.0, 1.0]]


def at_points(name, written, count, **problem):
    bounded = {"controls": hjb.Box([-1, -1], [1, 1])}  # since some of these costs ignore u
    equation, _ = examine(
        variant(**{name: lambda self, *inputs: written(*inputs)}, **bounded | problem)
    )
    x, u = torch.rand(2, count, 2, generator=generator(), dtype=equation.dtype) / 2
    inputs = [x] if name == "boundary_cost" else [x, u]
    return getattr(equation, name)(*inputs), x, u


@pytest.mark.parametrize("count", [1, 2, 3, 7])  # a constant's axes must not pass for the batch
@pytest.mark.parametrize(
    ("name", "written", "meant"),
    [
        ("diffusion", lambda x, u: [1, 2], lambda x, u: 0 * x + torch.tensor([1, 2])),
        (
            "diffusion",
            lambda x, u: torch.tensor([[1, 2]]),
            lambda x, u: 0 * x + torch.tensor([1, 2]),
        ),
        ("diffusion", lambda x, u: np.array(MATRIX), lambda x, u: torch.tensor([MATRIX] * len(x))),
        ("diffusion", lambda x, u: torch.eye(2), lambda x, u: torch.eye(2).repeat(len(x), 1, 1)),
        ("diffusion", lambda x, u: np.float32(2), lambda x, u: 0 * x + 2),
        ("drift", lambda x, u: (0, -1), lambda x, u: 0 * x - torch.tensor([0, 1])),
        ("drift", lambda x, u: np.asarray(u)[:, ::-1], lambda x, u: u.flip(1)),
        ("running_cost", lambda x, u: 3, lambda x, u: 0 * x[:, 0] + 3),
        ("running_cost", lambda x, u: u[:, :1] ** 2, lambda x, u: u[:, 0] ** 2),
        ("running_cost", lambda x, u: (9 * x[:, 0]).long(), lambda x, u: (9 * x[:, 0]).floor()),
        ("boundary_cost", lambda x: x[:, 0] > 0.2, lambda x, u: 1.0 * (x[:, 0] > 0.2)),
    ],
)
def test_short_forms(name, written, meant, count):
    found, x, u = at_points(name, written, count)
    assert found.dtype == x.dtype and torch.equal(found, meant(x, u).to(x))


@pytest.mark.parametrize("controls", [hjb.Reals(2), hjb.Box([0, 0], [0.3, 0.3])], ids=repr)
@pytest.mark.parametrize("hide", [np.asarray, torch.Tensor.detach], ids=["NumPy", "detach"])
def test_slopes_that_autograd_cannot_see_come_from_differences(controls, hide):
    def cost(self, x, u):
        assert torch.equal(controls.project(u), u)
        return (hide(u) ** 4 + hide(u) ** 2).sum(-1)

    equation, _ = examine(variant(controls=controls, running_cost=cost))
    u = controls.project(torch.rand(50, 2, generator=generator()).double() / 2)
    slope, bend, _ = slope_and_bend(lambda u: equation.running_cost(u, u), u, torch.ones(2))
    assert error(slope, 4 * u**3 + 2 * u) < 1e-3 and error(bend, 12 * u**2 + 2) < 1e-3


def test_the_papers_actor_follows_a_numpy_drift_through_its_paths():
    def trained(sine):
        problem = variant(drift=lambda self, x, u: u + torch.as_tensor(sine(3 * x)))
        actor = parts.Actor(loss=parts.PathGradient(), optimizer=parts.Adam(), steps=8)
        return quick_solve(problem, actor=actor, iterations=5, precision="64-true").control(
            [0.1, 0.2]
        )

    # The same sine in both, since the critic's preconditioner magnifies a last bit.
    hidden = trained(lambda x: torch.as_tensor(np.asarray(x)).sin())
    assert hidden == pytest.approx(trained(torch.sin), rel=1e-4)


class Fading(hjb.Problem):
    def __init__(self, **options):
        super().__init__(hjb.Box([0], [2]), hjb.Reals(1), **options)

    def drift(self, x, u):
        return u

    def diffusion(self, x, u):
        return 1.0

    def running_cost(self, x, u):
        return 1 + u**2 / 2

    def boundary_cost(self, x):
        return 0


class ByMethod(Fading):
    def discount(self, x):
        return 1 + 4 * x[:, 0]


@pytest.mark.parametrize(
    "problem",
    [ByMethod(), Fading(discount=lambda x, u, slope=4: 1 + slope * x)],
    ids=["method", "argument"],
)
@pytest.mark.slow
def test_a_discount_that_varies_is_solved_checked_and_simulated(problem):
    solution = quick_solve(problem, check=True)
    assert solution.value([1.0]) == pytest.approx(0.1862, abs=1e-4) and solution.report.ok
    costs = solution.simulate([1.0], paths=300).costs
    assert costs.mean() == pytest.approx(0.1862, abs=4 * costs.std() / 300**0.5 + 1e-3)
    assert not solution.check(Fading()).ok


@pytest.mark.slow
def test_a_discount_that_varies_is_solved_by_gradient_steps():
    solution = quick_solve(ByMethod(), iterations=400, **BY_GRADIENTS)
    assert solution.value([1.0]) == pytest.approx(0.1862, rel=0.02)


def test_the_control_may_buy_a_higher_discount():
    # Far from the walls, min over u of 1 + u²/2 - (1 + u) V = 0, so u = V = √3 - 1.
    problem = variant(
        hjb.Box([-50], [50]),
        hjb.Box([0], [5]),
        lambda x, u: 1 + u[:, 0],
        drift=lambda self, x, u: 0,
        running_cost=lambda self, x, u: 1 + u**2 / 2,
        boundary_cost=lambda self, x: 3**0.5 - 1,
    )
    solution = quick_solve(problem, effort="quick")
    assert [solution.value([0.0]), *solution.control([0.0])] == pytest.approx(
        [3**0.5 - 1] * 2, 1e-3
    )


def test_a_subclass_may_state_its_discount_and_sense_as_attributes():
    class ByClass(Fading):
        discount, maximize = 0.3, True

    class Early(Fading):
        def __init__(self):
            self.discount, self.maximize = 0.3, True
            super().__init__()

    class ByProperty(Fading):
        discount, maximize = property(lambda self: 0.3), property(lambda self: True)

    for kind in ByClass, Early, ByProperty:
        assert (kind().discount, kind().maximize) == (0.3, True)
    overridden = ByClass(discount=0.0, maximize=False)
    assert (
        (overridden.discount, overridden.maximize)
        == (0, False)
        == (Fading().discount, Fading().maximize)
    )
