"""Why training met a NaN."""

import torch
from torch import Tensor

from hjb_lightning.paths.rollout import Paths
from hjb_lightning.problem.equation import Equation
from hjb_lightning.support.waits import Reader

LARGEST_LOSS = 1e20  # in units of V's scale, squared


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
    equation: Equation, paths: Paths, broken_loss: BrokenLossError, iteration: int
) -> DivergedError:
    """Look for the cause on the paths of the iteration that failed."""
    learner, numbers = broken_loss.args
    sound = paths.x.isfinite().all(-1) & paths.u.isfinite().all(-1)
    x, u = paths.x[sound], paths.u[sound]
    cause = (
        f"the {learner}'s learning rate is too high, or the cost has no minimum over the "
        "controls. Lower the rate, or bound the control set"
    )
    for name in ("running_cost", "diffusion", "drift") if len(x) else ():
        if (broken := ~getattr(equation, name)(x, u).isfinite().reshape(len(x), -1).all(-1)).any():
            point = equation.statement.point(equation.coordinates.outward(x)[broken][0])
            cause = (
                f"{name} is not finite at {point}, {equation.statement.names.control(u[broken][0])}"
                ". Make it finite there, or shrink the control set"
            )
    symptom = "has diverged" if numbers.isfinite().all() else "is NaN or infinite"
    return DivergedError(
        f"The {learner}'s loss or gradient {symptom} at iteration {iteration}. "
        f"Likely cause: {cause}."
    )
