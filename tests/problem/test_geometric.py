"""Which half-lines are solved in their logarithm."""

import pytest
import torch
from helpers import error, generator, quick_solve

import hjb_lightning as hjb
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
