"""A user's function must treat each point of a batch on its own, and leave the batch as it is."""

from collections.abc import Callable

import torch
from torch import Tensor

from hjb_lightning.problem.coefficients import ProblemError


def require_untouched(title: str, function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """Returns the function's result."""
    given = [part.clone() for part in inputs]
    result = function(*given)
    if not all(map(torch.equal, given, inputs)):
        raise ProblemError(f"{title} changes its argument in place. Work on a copy.")
    return result


def require_pointwise(title: str, function: Callable[..., Tensor], *inputs: Tensor) -> None:
    """Reordering or shortening the batch must do the same to the result, and no more."""
    result = require_untouched(title, function, *inputs).double().nan_to_num(0.0, 0.0, 0.0)
    rows = torch.arange(len(inputs[0]))
    batched = result.shape[:1] == rows.shape
    allowed = 1e-3 * (result.max() - result.min()) + 1e-5 * result.abs().max()

    def differs(order: Tensor) -> bool:
        found = function(*(part[order] for part in inputs)).double().nan_to_num(0.0, 0.0, 0.0)
        wanted = result[order] if batched else result
        return found.shape != wanted.shape or bool((found - wanted).abs().max() > allowed)

    # What looks like a constant may be a test such as x[0] > 1, which few points pass.
    shifts = range(1, len(rows), 1 + batched * len(rows) // 12)
    if any(differs(rows.roll(shift)) for shift in shifts) or differs(rows[:5]):
        raise ProblemError(
            f"{title} gives a point another result in another batch. x[0] is the batch's first "
            "point: write x[:, 0] for a coordinate. Reduce over the last axis only, as in "
            ".sum(-1), and draw no random numbers."
        )
