import math
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import (
    Bowl,
    variant,
)

import hjb_lightning as hjb
from hjb_lightning import parts
from hjb_lightning.problem.inspection import examine

MISTAKES = {
    r"running_cost.*\(batch,\).*\[:, 0\]": {"running_cost": lambda self, x, u: u**2},
    r"boundary_cost returned builtins.NoneType": {"boundary_cost": lambda self, x: None},
    r"drift.*\(batch, d\)": {"drift": lambda self, x, u: u.T},
    r"drift.*torch.stack": {"drift": lambda self, x, u: [x[:, 1], 1.0]},
    r"diffusion.*constant \(d,\)": {"diffusion": lambda self, x, u: torch.eye(3)},
    r"diffusion.*expand_as": {"diffusion": lambda self, x, u: x[:, :1]},
    r"running_cost is NaN.*x = ": {"running_cost": lambda self, x, u: x[:, 0].log()},
    r"diffusion is NaN": {"diffusion": lambda self, x, u: math.nan},
    r"running_cost.*no real numbers": {"running_cost": lambda self, x, u: 1j * x[:, 0]},
    r"running_cost.*another batch": {"running_cost": lambda self, x, u: u.square().sum()},
    r"discount is NaN or infinite at x = ": {"discount": lambda x: x[:, 0].log()},
    r"discount.*\(batch,\)": {"discount": lambda x: x**2},
    r"running_cost.*last axis": {"running_cost": lambda self, x, u: x[:, 0] + u.square().sum()},
    r"drift.*in place": {"drift": lambda self, x, u: x.add_(u)},
    r"empty": {"domain": hjb.Ball(2) - hjb.Ball(2, 3.0)},
    r"unbounded.*region": {"domain": hjb.Box([0, 0], [1, math.inf])},
    r"discount must be finite": {"discount": math.inf},
    r"discount is negative and no path can leave": {
        "discount": -0.1,
        "drift": lambda self, x, u: -x,
        "diffusion": lambda self, x, u: 0.0,
    },
    r"no path can leave": {
        "discount": 0,
        "drift": lambda self, x, u: -x,
        "diffusion": lambda self, x, u: 0.0,
    },
    r"no path can leave the": {
        "discount": 0,
        "drift": lambda self, x, u: 0 * x,
        "diffusion": lambda self, x, u: 1 - x.square().sum(-1, keepdim=True).expand_as(x),
    },
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_named_before_a_run_starts(words):
    with pytest.raises(ValueError, match=words):
        hjb.solve(variant(**MISTAKES[words]))
    assert not Path("mlruns").exists()


@pytest.mark.parametrize(
    "methods",
    [
        {"running_cost": lambda self, x, u: u.abs().sum(-1) + (x[:, 0] > 0) + u.square().sum(-1)},
        {"drift": lambda self, x, u: u @ torch.eye(2)},
        {"drift": lambda self, x, u: u @ torch.from_numpy(np.eye(2))},
        {"discount": 0, "diffusion": lambda self, x, u: 0.0},
        {"running_cost": lambda self, x, u: 0 * x[:, 0], "drift": lambda self, x, u: -x},
    ],
)
def test_unusual_but_sound_problems_train(methods):
    solution = hjb.solve(variant(**methods), iterations=3, logger=False, check=False)
    assert np.isfinite(solution.value([0.1, 0.2]))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"iterations": 0}, "iterations"),
        ({"iteratoins": 5}, "Did you mean iterations"),
        ({"effort": "precis"}, "Did you mean precise"),
        ({"precision": "bf16-mixed"}, "half precision"),
        ({"max_epochs": 3}, "max_steps"),
        ({"learn": "critic"}, "exact_control"),
        ({"critic": parts.Critic(paths=10**11)}, "limit is"),
        ({"actor": parts.Actor(network=parts.Gated([10**7]))}, "limit is"),
        ({"critic": parts.Critic(network=parts.Residual())}, "second derivatives"),
        ({"actor": parts.Actor(head=parts.UnitBall(), loss=parts.PathGradient())}, "does not fit"),
    ],
)
def test_a_bad_setting_is_named_before_a_run_starts(settings, words):
    with pytest.raises((ValueError, TypeError), match=words):
        hjb.solve(variant(), **settings)
    assert not Path("mlruns").exists()


def test_float64_is_chosen_only_where_the_units_need_it():
    dtypes = [examine(problem)[0].dtype for problem in (Bowl(), Bowl(shift=1e6), Bowl(cost=1e-20))]
    assert dtypes == [torch.float32, torch.float64, torch.float64]


def test_the_problems_tensors_follow_the_run_and_the_original_stays():
    problem = variant(drift=lambda self, x, u: u @ self.held["gains"][0])
    problem.held = {"gains": [torch.eye(2)]}
    equation, _ = examine(problem, torch.float64)
    assert equation.drift(*torch.ones(2, 3, 2).double()).dtype == torch.float64
    assert problem.held["gains"][0].dtype == torch.float32


def test_float64_is_kept_where_float32_would_round_all_variation_away():
    methods = {"running_cost": lambda self, x, u: 1e9 + (x**2 + u**2).sum(-1)}
    methods["boundary_cost"] = lambda self, x: 1e9
    equation, scales = examine(variant(hjb.Ball(2), hjb.Reals(2), **methods))
    assert equation.dtype == torch.float64 and scales.value_scale < 10
