"""Samples of the state in the long run, and what a user wants the mean of."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Generator, Tensor

from hjb_lightning.problem import Problem
from hjb_lightning.problem.calling import adapted, arguments_of
from hjb_lightning.problem.coefficients import as_tensor, shaped
from hjb_lightning.problem.statement import statement_of
from hjb_lightning.problem.window import sample_typical
from hjb_lightning.simulate.closed_loop import ClosedLoop
from hjb_lightning.solution.law import Law
from hjb_lightning.verify.gaps import MOST_STEPS

DOUBLINGS, FEWEST = 7, 500  # the second is of paths, which must show whether they have settled
STEP, CROSSINGS = 0.05, 5  # for samples; the second is in times to cross the domain


@torch.no_grad()
def stationary(loop: ClosedLoop, count: int, seed: int, law: Law | None = None) -> Tensor:
    """Twice as long each time, until the samples' means and spreads stay as they are.

    Paths that start from the fitted law need little of that.
    """
    generator, duration = torch.Generator().manual_seed(seed), CROSSINGS / loop.scales.rate
    x = sample_typical(loop.domain, max(count, FEWEST), generator)
    if law:
        x = law.x[torch.multinomial(law.weights.relu(), len(x), True, generator=generator)]
    loop = replace(loop, equation=loop.equation.plain)
    x = _after(loop, x, duration, generator)
    for doubling in range(DOUBLINGS):
        before, x = x, _after(loop, x, 2**doubling * duration, generator)
        allowed = (0.02 + 4 / len(x) ** 0.5) * x.std(0) + 1e-3 * loop.scales.length
        changes = torch.stack([x.mean(0) - before.mean(0), x.std(0) - before.std(0)])
        if (changes.abs() <= allowed).all():
            break
    else:
        warnings.warn("The state's distribution had not settled when sampling ended.", stacklevel=4)
    x = loop.equation.coordinates.outward(x[:count])
    if loop.scales.regimes:
        x[:, -1] = x[:, -1].round()
    return x


def observable(
    problem: Problem, function: Any, control: Callable[[Tensor], Tensor]
) -> Callable[[Tensor], Tensor]:
    """The user's function as one of points with their extras, (batch,)."""
    if not callable(function):
        raise TypeError(f"function must be one of x, as in lambda x: x[:, 0], not {function!r}.")
    call = adapted(problem, "long_run_mean's function", function, further=("u",))
    names_u = any(one.name == "u" for one in arguments_of(function) or ())

    def at(points: Tensor) -> Tensor:
        given = {"u": control(points)} if names_u else {}
        found = shaped("", as_tensor(call(points, **given), points), points, constant=False)
        if found.shape != points.shape[:1]:
            raise ValueError(
                f"The function must give one number for each point, (batch,), not the shape "
                f"{tuple(found.shape)}. Ask for one mean at a time, as in lambda x: x[:, 0]."
            )
        if not found.isfinite().all():
            point = statement_of(problem).point(points[~found.isfinite()][0])
            raise ValueError(f"The function is NaN or infinite at {point}. Make it finite there.")
        return found

    return at


def _after(loop: ClosedLoop, starts: Tensor, duration: float, generator: Generator) -> Tensor:
    """Each path at one and the same time, since steps are shorter where the state moves fast."""
    x = starts.clone()
    for index, time, _, leg in loop.legs(starts, STEP, 100 * MOST_STEPS, generator, 0.0):
        if leg.exited.any() or loop.lost(leg.end).double().mean() > 0.01:
            raise ValueError(
                "The state has no long run, since its paths exit or run off. Use simulate."
            )
        path = leg.slot % len(index)
        begun = time[path] + leg.time
        now = (begun <= duration) & (duration < begun + leg.duration)
        x[index[path[now]]] = leg.x[now].double()
        if (time + leg.end_time).min() > duration:
            break
    return x
