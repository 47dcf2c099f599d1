"""Jumps, interventions, recursive costs and games beside the other kinds, and through each path."""

import math

import pretend
import pytest
import torch
from helpers import error, quick_solve
from kinds import stated

import hjb_lightning as hjb
from hjb_lightning.serving import Served

X = torch.linspace(0, 1, 21, dtype=torch.float64)[:, None]
STILL = {"diffusion": lambda self, x: 0.3, "running_cost": lambda self, x: 0}
RESET = hjb.Impulse(hjb.Box([0], [1]), lambda x, z: z, 0.1)
SHOCKS = hjb.Jump(1.0, lambda x, z: x + z[:, None], torch.distributions.Normal(0.0, 0.2))
FURTHER = {
    "jumps": {"jumps": SHOCKS},
    "impulse": {"interventions": RESET},
    "push": {"interventions": hjb.Push([-1], 0.1)},
    "switch": {"interventions": hjb.Switch([[0, 0.1], [0.1, 0]])},
    "recursive": {
        "recursive": True,
        "methods": {"running_cost": lambda self, x, value: x[:, 0] - value},
    },
    "game": {
        "controls": hjb.Reals(1),
        "disturbances": hjb.Box([-1], [1]),
        "methods": {"drift": lambda self, x, u, w: u + w / 2},
    },
}


def walled(**arguments):
    return stated(**{"discount": 1.0, "boundary": hjb.Reflect()} | arguments)


@pytest.mark.parametrize("kind", FURTHER)
def test_a_device_gives_the_cpus_solution(kind):
    settings = {"iterations": 3, "effort": "quick", "precision": "64-true"}
    here = quick_solve(walled(**FURTHER[kind]), **settings)
    with pretend.accelerator() as (_, options):
        there = quick_solve(walled(**FURTHER[kind]), **options, **settings)
    at = {"regime": 0} if kind == "switch" else {}
    assert error(there.value(X, **at), here.value(X, **at)) < 1e-3


@pytest.mark.parametrize("kind", ["jumps", "push", "recursive", "game"])
def test_a_checkpoint_resumes_and_is_served(kind, tmp_path):
    settings = {"effort": "quick", "iterations": 4, "default_root_dir": tmp_path}
    first = quick_solve(walled(**FURTHER[kind]), **settings)
    again = quick_solve(walled(**FURTHER[kind]), ckpt_path="last", **settings)
    assert torch.equal(again.value(X), first.value(X))
    served = Served(again).predict(X.numpy())
    assert ("after" in served, "disturbance" in served) == (kind == "push", kind == "game")


def test_a_changed_cost_of_a_push_is_noticed_on_resuming(tmp_path):
    settings = {"effort": "quick", "iterations": 1, "default_root_dir": tmp_path}
    quick_solve(walled(**FURTHER["push"]), **settings)
    with pytest.raises(ValueError, match=r"interventions\[0\]\.cost"):
        other = walled(interventions=hjb.Push([-1], 0.2))
        quick_solve(other, ckpt_path="last", **settings)


def test_a_push_with_a_horizon():
    """At the end x costs 2 a unit, and pushing it down costs 1. So V = x."""
    methods = STILL | {"terminal_cost": lambda self, x: 2 * x[:, 0]}
    walls = [hjb.Reflect(lambda x: x[:, 0] == 0, cost=-1.0), hjb.Reflect(cost=1.0)]
    terms = {"horizon": 1.0, "discount": 0.0, "boundary": walls, "methods": methods}
    solution = quick_solve(walled(interventions=hjb.Push([-1], 1.0), **terms), effort="quick")
    assert error(solution.value(X, t=0.0), X[:, 0]) < 1e-2


def test_an_impulse_beside_stopping():
    """Waiting costs 10, and stopping costs x. For 0.1 one may move to 0, and stop there."""
    methods = {"running_cost": lambda self, x: 10, "stopping_cost": lambda self, x: x[:, 0]}
    problem = walled(interventions=RESET, stopping=True, methods=methods, boundary=hjb.Exit())
    type(problem).boundary_cost = lambda self, x: x[:, 0]
    solution = quick_solve(problem, effort="quick")
    assert solution.value([[0.03], [0.6]]) == pytest.approx([0.03, 0.1], abs=5e-3)
    assert solution.intervene([[0.03], [0.6]]).kind.tolist() == [-1, 0]
    assert solution.stops([[0.03], [0.6]]).tolist() == [True, False]


def test_a_rate_of_jumps_may_be_a_parameter():
    """One pays 1 at each jump, so V is the rate over the discount."""
    jump = hjb.Jump(lambda x, rate: rate, lambda x: 1 - x, cost=1.0)
    solution = quick_solve(
        walled(jumps=jump, parameters={"rate": (1, 3)}, methods=STILL), effort="quick"
    )
    assert solution.value([[0.2], [0.7]], rate=[1.0, math.e]) == pytest.approx(
        [1, math.e], rel=1e-3
    )
