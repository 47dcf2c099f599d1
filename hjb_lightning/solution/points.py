"""The points of a query: states in any form, joined by their time, parameters and regime."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjb_lightning.problem.extras import Extras
from hjb_lightning.support.arguments import hint


def as_floats(name: str, given: Any, advice: str) -> Tensor:
    if isinstance(given, Tensor):
        return given if given.is_floating_point() else given.double()
    try:
        array = np.asarray(given)
        is_narrow = array.dtype.kind == "f" and array.itemsize <= 4
        return torch.from_numpy(
            np.array(array, dtype=np.float32 if is_narrow else np.float64, order="C")
        )
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers{advice}: {error}") from error


def joined(x: Any, dim: int, extras: Extras, given: dict[str, Any]) -> Tensor:
    """One point, or a batch if the states or any extra is one."""
    x, ranges = as_floats("x", x, f", in rows of {dim}"), extras.ranges
    if x.ndim not in (1, 2) or x.shape[-1] != dim:
        raise ValueError(
            f"x has shape {tuple(x.shape)}; it must be (batch, {dim}), or ({dim},) for one point."
        )
    for name in given.keys() - ranges.keys():
        known = f"only on {', '.join(ranges)}" if ranges else "on the state alone"
        raise TypeError(f"This solution has no {name}: it depends {known}.{hint(name, ranges)}")
    if not ranges:
        return x
    columns = [_column(name, given.get(name), *ends) for name, ends in ranges.items()]
    try:
        shape = torch.broadcast_shapes(x.shape[:-1], *(column.shape for column in columns))
    except RuntimeError as error:
        raise ValueError(
            f"x and {', '.join(ranges)} must each be one value, or one for each point."
        ) from error
    return torch.cat(
        [x.expand(*shape, dim), *(one.to(x).expand(shape)[..., None] for one in columns)], -1
    )


def require_solved(points: Tensor, extras: Extras) -> None:
    """For points that hold their extras already."""
    columns = points[:, points.shape[1] - len(extras.ranges) :].T
    for (name, ends), column in zip(extras.ranges.items(), columns, strict=True):
        _column(name, column, *ends)


def _column(name: str, given: Any, low: float, high: float) -> Tensor:
    if given is None:
        raise TypeError(f"This solution depends on {name}. Give it, as in {name}={low:g}.")
    column = as_floats(name, given, "")
    if column.ndim > 1:
        raise ValueError(
            f"{name} has shape {tuple(column.shape)}; it must be a number or (batch,)."
        )
    slack = 1e-6 * max(abs(low), abs(high))  # for rounding to float32
    sound = (column >= low - (1e-6 * low if low > 0 else slack)) & (column <= high + slack)
    if not (sound := sound & (column == column.round()) if name == "regime" else sound).all():
        kind = "a whole number " * (name == "regime")
        raise ValueError(
            f"{name} = {column[~sound].flatten()[0]:g} was not solved for: it must be {kind}"
            f"from {low:g} to {high:g}."
        )
    return column
