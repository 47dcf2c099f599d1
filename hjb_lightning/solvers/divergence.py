"""Why training met a NaN."""

import torch
from torch import Tensor

from hjb_lightning.problem.equation import Equation
from hjb_lightning.simulate.rollout import Paths
from hjb_lightning.support.waits import Reader

LARGEST_LOSS = 1e20  # in units of V's scale, squared
Suspects = list[tuple[str, str]]  # each a fault and its remedy
NO_VALUE = (
    "the opponent can raise the cost without bound, as below the critical attenuation",
    "make w dearer, or bound the disturbances",
)


class DivergedError(FloatingPointError):
    """Training met a NaN, or a loss beyond any meaning."""


class BrokenLossError(Exception):
    """Its arguments are the learner's name and the numbers at fault."""


def is_sound(numbers: Tensor) -> Tensor:
    return numbers.abs().max() < LARGEST_LOSS


def require_sound(reader: Reader, learner: str, numbers: Tensor) -> None:
    """The error comes once the reader reads."""

    def judge(sound: float) -> None:
        if not sound:
            raise BrokenLossError(learner, numbers)

    reader.later(judge, is_sound(numbers))


@torch.no_grad()
def diagnosis(
    equation: Equation, paths: Paths, broken_loss: BrokenLossError, iteration: int, own: Suspects
) -> DivergedError:
    """Look for the cause on the paths of the iteration that failed, then in the solver's `own`."""
    learner, numbers = broken_loss.args
    sound = paths.x.isfinite().all(-1) & paths.u.isfinite().all(-1)
    x, u, controlled = paths.x[sound], paths.u[sound], equation.controlled
    opposed = bool(equation.statement.opposing)
    suspects = [
        *[(f"the game has no value, since {NO_VALUE[0]}", NO_VALUE[1])] * opposed,
        *own,
        ("V is infinite, since costs grow faster than they are discounted", "raise the discount"),
        *[("the cost has no minimum over the controls", "bound the control set")] * controlled,
    ]
    faults, remedies = (", or ".join(column) for column in zip(*suspects, strict=True))
    cause = f"{faults}. {remedies[0].upper()}{remedies[1:]}"
    shown = equation.coordinates.outward_control(x, u)
    for name in ("running_cost", "diffusion", "drift") if len(x) else ():
        if (broken := ~getattr(equation, name)(x, u).isfinite().reshape(len(x), -1).all(-1)).any():
            where = equation.coordinates.outward(x)[broken][0], *[shown[broken][0]] * controlled
            cause = (
                f"{name} is not finite at {equation.statement.point(*where)}. Make it finite there"
                f"{', or shrink the control set' * controlled}"
            )
    symptom = "has diverged" if numbers.isfinite().all() else "is NaN or infinite"
    return DivergedError(
        f"The {learner}'s loss or gradient {symptom} at iteration {iteration}. "
        f"Likely cause: {cause}."
    )
