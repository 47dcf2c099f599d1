"""`start_from` with a policy: its cost comes first, and then it is improved."""

import pytest
import torch
from helpers import error, generator, quick_solve
from lightning.pytorch.callbacks import LambdaCallback

import hjb_lightning as hjb
from benchmarks.problems.writing import INTERVAL, LINE, written
from hjb_lightning.solvers.first_policy import EVALUATIONS

DISCOUNT = 1.0


def unstable(dim, noise):
    cube = hjb.Box([-1] * dim, [1] * dim)
    terms = {"b": lambda x, u: x + u, "f": lambda x, u: (x**2 + u**2).sum(-1), "sigma": noise}
    problem = written(hjb.Reals(dim), hjb.Reals(dim), **terms, discount=DISCOUNT, region=cube)
    return problem, cube.sample(100, generator())


def cost_of(gain, x, noise):
    """Of u = -gain · x."""
    form = (1 + gain**2) / (2 * gain - 2 + DISCOUNT)
    return form * (x**2 + noise**2 / DISCOUNT).sum(-1)


BEST = (1 + 5**0.5) / 2


@pytest.mark.parametrize(
    ("dim", "noise"), [(1, 0.5), (3, 1.0), (3, 0.0)], ids=["window", "swarm", "regulator"]
)
def test_the_policy_is_evaluated_and_then_improved(dim, noise):
    (problem, x), seen = unstable(dim, noise), []

    def note(trainer, module, *_):
        if trainer.global_step == EVALUATIONS:
            seen.append(module.solution.value(x))

    callbacks = [LambdaCallback(on_train_batch_end=note)]
    solution = quick_solve(problem, start_from=lambda x: -4 * x, callbacks=callbacks)
    assert error(seen[0], cost_of(4, x, noise)) < 1e-2
    assert error(solution.value(x), cost_of(BEST, x, noise)) < 1e-4
    assert error(solution.control(x), -BEST * x) < 1e-3


def test_the_solution_of_a_policy_stands_for_it():
    problem, x = unstable(1, 0.5)
    quick_solve(problem, policy=lambda x: -4 * x, effort="quick").save("rule.hjb")
    solution = quick_solve(problem, start_from="rule.hjb", effort="quick")
    assert error(solution.control(x), -BEST * x) < 1e-3


@pytest.mark.slow
def test_it_leads_to_a_well_that_no_search_reaches():
    def cost(x, u):
        return (torch.minimum(x**2, (x - 600) ** 2 - 60_000) + u**2)[:, 0]

    terms = {"b": lambda x, u: u, "sigma": 1.0, "f": cost, "discount": 0.05, "region": INTERVAL}
    solution = quick_solve(written(LINE, LINE, **terms), start_from=lambda x: 600 - x)
    assert solution.value([0.0]) < -9e5 and solution.check().ok


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"method": "gradient"}, "default method"),
        ({"policy": lambda x: -x}, "no policy="),
        ({"start_from": lambda x: torch.cat([x, x], 1)}, "policy"),
    ],
)
def test_what_cannot_work_is_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        quick_solve(unstable(1, 0.5)[0], **{"start_from": lambda x: -4 * x} | settings)
