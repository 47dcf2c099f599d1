"""Events, dates for stopping, and jumps of the functions in time: stating and finding them."""

import numpy as np
import pytest
import torch
from kinds import stated

import hjb_lightning as hjb
from hjb_lightning.problem.dates import find_dates
from hjb_lightning.problem.inspection import examine

ENDS = {
    "boundary_cost": lambda self, x: 0,
    "terminal_cost": lambda self, x: 0,
}


def dates_of(methods=None, **arguments):
    problem = stated(**{"horizon": 2.0} | arguments, methods=ENDS | (methods or {}))
    return find_dates(*examine(problem, torch.float64)).tolist()


@pytest.mark.parametrize(
    ("methods", "dates"),
    [
        ({"running_cost": lambda self, x, t: (40 * t).sin() + (t - 1).abs()}, []),
        ({"running_cost": lambda self, x, t: t.sin() + 0.01 * (t > 0.123456)}, [0.123456]),
        ({"drift": lambda self, x, t: x * (t[:, None] / 0.7).floor()}, [0.7, 1.4]),
        ({"boundary_cost": lambda self, x, t: x[:, 0] * ((t > 1) & (t < 1.01))}, [1, 1.01]),
    ],
    ids=["a kink is none", "small", "in the drift", "brief, on one wall"],
)
def test_jumps_in_time_are_found(methods, dates):
    assert dates_of(methods) == pytest.approx(dates, abs=1e-5)


@pytest.mark.parametrize(
    "given", [[1.5, 0.5, 1.5], (0.5, 1.5, 2), np.array([0.5, 1.5]), torch.tensor([0.5, 1.5])]
)
def test_dates_come_in_any_sequence_and_order(given):
    assert dates_of({"stopping_cost": lambda self, x: 0}, stopping=given) == [0.5, 1.5]
    assert dates_of(events=hjb.Event(given, cost=1)) == [0.5, 1.5]


def test_a_sum_that_rounds_past_the_horizon_is_the_horizon():
    assert dates_of(events=hjb.Event([0.1, 0.1 + 0.2], cost=1), horizon=0.3) == [0.1]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (lambda: {"stopping": [0.5], "horizon": None, "discount": 1}, "Pass horizon=T"),
        (lambda: {"stopping": [90, 180]}, "date 90, outside 0 to the horizon 2"),
        (lambda: {"stopping": []}, "lists no times"),
        (lambda: {"stopping": [True, False]}, "or a list of times"),
        (lambda: {"stopping": 0.5}, "True or False, or a list of times"),
        (lambda: {"events": [0.5]}, "must be an hjb.Event"),
        (lambda: {"events": hjb.Event(float("nan"))}, "time"),
        (lambda: {"events": hjb.Event(-1, cost=1)}, r"events\[0\] has the date -1"),
        (lambda: {"events": hjb.Event(1, cost="1 euro")}, "cost"),
        (lambda: {"events": hjb.Event(1, to=[0.1, 0.2])}, r"events\[0\].to"),
        (lambda: {"events": hjb.Event(1, cost=lambda x: (-x[:, 0]).log())}, r"events\[0\].cost"),
        (lambda: {"events": hjb.Event(1, cost=lambda x, u: u[:, 0])}, r"events\[0\].cost"),
    ],
)
def test_a_slip_is_named(arguments, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        dates_of(**arguments())
