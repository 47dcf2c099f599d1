"""Problems that have no answer, or do not say what they need, are refused before training."""

import math

import pytest
from helpers import BY_GRADIENTS, quick_solve
from kinds import HALF_LINE, LINE, stated

import hjb_lightning as hjb
from benchmarks.problems.writing import written

WALLED = {"discount": 1.0, "boundary": hjb.Reflect()}
STILL = {"diffusion": lambda self, x, u: 0}
MISTAKES = {
    "unbounded.*region": lambda: stated(hjb.Reals(1), discount=1.0),
    "region must be bounded": lambda: stated(hjb.Reals(1), region=HALF_LINE),
    "lies outside": lambda: stated(HALF_LINE, region=hjb.Box([-2], [-1]), **WALLED),
    "average=True for the long-run": lambda: stated(boundary=hjb.Reflect()),
    "paths must never end": lambda: stated(average=True),
    "takes no discount": lambda: stated(average=True, **WALLED),
    "cannot be combined with horizon": lambda: stated(average=True, horizon=1),
    "has no boundary_cost": lambda: stated(discount=1.0),
    "does not point into": lambda: stated(discount=1.0, boundary=hjb.Reflect(direction=[1])),
    "applies at none": lambda: stated(
        discount=1.0, boundary=[hjb.Confine(lambda x: x[:, 0] > 5), hjb.Reflect()]
    ),
    "never apply": lambda: stated(boundary=[hjb.Reflect(), hjb.Confine()]),
    "noise crosses": lambda: stated(LINE, hjb.Reals(1), discount=1.0, boundary=hjb.Confine()),
    "drift points out": lambda: stated(
        LINE, hjb.Box([1], [2]), discount=1.0, boundary=hjb.Confine(), methods=STILL
    ),
    "finite bounds": lambda: stated(hjb.Box([0], [math.inf], periodic=[0])),
    "needs a method terminal_cost": lambda: stated(horizon=1.0, **WALLED),
    "needs a method stopping_cost": lambda: stated(stopping=True, **WALLED),
    "asks for t.*horizon": lambda: stated(methods={"drift": lambda self, x, t: t}, **WALLED),
    "asks for prize.*mean price": lambda: stated(
        parameters={"price": (0, 1)}, methods={"drift": lambda self, x, u, prize: u}, **WALLED
    ),
    "sums to zero": lambda: stated(regimes=[[0, 1], [1, 0]], **WALLED),
    "Row 1 of regimes": lambda: stated(regimes=lambda x: [[-1, 1], [1, -2]], **WALLED),
    "low < high": lambda: stated(parameters={"price": (2, 1)}),
    "cross": lambda: stated(LINE, hjb.VaryingBox(1, lambda x: (0.5, x)), **WALLED),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_a_mistake_is_named(cause):
    with pytest.raises(ValueError, match=cause):
        quick_solve(MISTAKES[cause](), iterations=1)


def test_a_policy_outside_the_control_set_is_refused():
    with pytest.raises(ValueError, match="not in Box"):
        quick_solve(stated(LINE, LINE, **WALLED), policy=lambda x: 2 * x)


def test_gradient_steps_refuse_what_they_would_solve_wrongly():
    with pytest.raises(ValueError, match="regimes needs the default"):
        quick_solve(stated(regimes=[[-1, 1], [1, -1]], **WALLED), **BY_GRADIENTS)


def test_the_same_names_keep_their_meaning_in_an_exit_problem():
    methods = {
        "drift": lambda self, x, u, t=0.5: t * u,
        "boundary_cost": lambda self, x, u=None: self.terminal_cost() * self.horizon + self.region,
        "terminal_cost": lambda self: 2.0,
        "running_cost": lambda self, x, u: u[:, 0] ** 2,
        "horizon": 3.0,
        "region": 1.0,
    }
    solution = quick_solve(stated(LINE, hjb.Reals(1), methods=methods), iterations=5)
    assert solution.value([0.5]) == pytest.approx(7, rel=1e-3)


@pytest.mark.parametrize(
    ("inflow", "steering", "reached"), [(0.1, 0, False), (0.01, 0, True), (0.1, 1e-3, True)]
)
def test_an_exit_needs_a_cost_only_if_a_path_can_get_there(inflow, steering, reached):
    """Feller's condition asks for an inflow of 0.045."""
    problem = written(
        HALF_LINE,
        hjb.Reals(1),
        b=lambda x, u: inflow - x + steering * u,
        sigma=lambda x, u: 0.3 * x.sqrt(),
        f=lambda x, u: (x + u**2)[:, 0],
        g=None,
        discount=1.0,
        region=hjb.Box([0], [1]),
    )
    if reached:
        with pytest.raises(ValueError, match="has no boundary_cost"):
            quick_solve(problem)
    else:
        value = quick_solve(problem, effort="quick").value([0.5])
        assert value == pytest.approx((0.5 + inflow) / 2, rel=1e-4)


@pytest.mark.parametrize(
    "terms",
    [
        {"b": [-0.05, 100.0]},
        {"events": hjb.Event(0.5, to=lambda x: x - 0.6), "horizon": 1.0, "terminal": 0},
        {"jumps": hjb.Jump(1.0, lambda x: x - 0.002 * (x < 0.1))},
        {
            "jumps": hjb.Jump(1.0, lambda x, u: x * (1 - 1e-3 * u)),
            "controls": hjb.Reals(1),
            "b": lambda x, u: (0.5 - x) * x.new_tensor([1, 0]),
        },
    ],
    ids=["slowly", "by an event", "by a short jump", "by a steered jump"],
)
def test_other_ways_to_an_exit_need_its_cost(terms):
    terms = {"b": lambda x: (0.5 - x) * x.new_tensor([1, 0])} | terms
    ring = hjb.Box([0, 0], [1, 1], periodic=[1])
    with pytest.raises(ValueError, match=r"Write boundary_cost\(self, x\)"):
        quick_solve(written(ring, **terms, f=1, g=None, discount=1.0))


@pytest.mark.parametrize(
    ("terms", "at", "value"),
    [
        ({"regimes": [[-1, 1], [1, -1]]}, {"regime": 0}, 0.5),
        ({"jumps": hjb.Jump(1.0, lambda x: x + 0.2)}, {}, 0.6),
    ],
    ids=["regimes", "jumps"],
)
def test_moves_that_keep_off_an_exit_need_no_cost_there(terms, at, value):
    noisy = {"b": lambda x: 0.5 - x, "sigma": lambda x: 0.3 * x.sqrt(), "region": hjb.Box([0], [1])}
    problem = written(HALF_LINE, **noisy, **terms, f=lambda x: x[:, 0], g=None, discount=1.0)
    assert quick_solve(problem, effort="quick").value([0.5], **at) == pytest.approx(value, rel=1e-3)
