"""The shape of a control set, found through its projection alone."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from hjb_lightning.sets import Box, ControlSet

FAR = 1e15  # beyond any control in use, and its square still fits in float32


class Extent(NamedTuple):
    base: Tensor  # the middle of a bounded axis, the end of a half-line, or 0
    inward: Tensor  # ±1 along a half-line, else 0
    size: Tensor  # the half-width of a bounded axis, else 1

    def center(self, size: Tensor) -> Tensor:
        """A control well inside the set."""
        return self.base + self.inward * size


def is_separable(controls: ControlSet) -> bool:
    """Whether the projection treats each axis alone."""
    return isinstance(controls, Box)


def extremes(controls: ControlSet, start: Tensor) -> Tensor:
    """The projections of points far up and far down each axis, (2, d_u, d_u)."""
    axes = FAR * torch.eye(controls.dim, dtype=start.dtype, device=start.device)
    return torch.stack([controls.project(start + axes), controls.project(start - axes)])


def open_axes(controls: ControlSet, start: Tensor) -> Tensor:
    """Whether the set is unbounded along each axis."""
    return extremes(controls, start).diagonal(dim1=1, dim2=2).abs().amax(0) > FAR / 1e3


def is_free(controls: ControlSet, start: Tensor) -> Tensor:
    """Whether it is unbounded on both sides."""
    return extremes(controls, start).diagonal(dim1=1, dim2=2).abs().amin(0) > FAR / 1e3


def extent(controls: ControlSet, dtype: torch.dtype, device: torch.device | str = "cpu") -> Extent:
    nearest_zero = controls.project(torch.zeros(1, controls.dim, dtype=dtype, device=device))[0]
    corners = extremes(controls, nearest_zero)
    high, low = corners.diagonal(dim1=1, dim2=2)
    open_above, open_below = high > FAR / 1e3, low < -FAR / 1e3
    bounded = ~(open_above | open_below)
    # An axis on which all controls agree takes its unit from the others, since 0 is none.
    size = torch.where(bounded, (high - low) / 2, 1.0)
    size = size.where(size > 0, size.max().where(size.any(), 1.0))
    if not is_separable(controls) and bounded.all():
        # A mean of points of a convex set lies in it.
        return Extent(corners.mean((0, 1)), torch.zeros_like(high), size)
    end = torch.where(open_above, low, high)
    base = torch.where(bounded, (high + low) / 2, torch.where(open_above & open_below, 0.0, end))
    inward = open_above.to(dtype) - open_below.to(dtype)
    return Extent(controls.project(base[None])[0], inward, size)


def typical_controls(
    controls: ControlSet,
    count: int,
    dtype: torch.dtype,
    generator: Generator,
    size: Tensor | None = None,
) -> Tensor:
    """Random controls of about this size, which keep off the set's edge."""
    shape = extent(controls, dtype)
    size = shape.size if size is None else size.to(dtype)
    center = shape.center(size)
    spread = 2 * torch.rand(count, controls.dim, generator=generator, dtype=torch.float64) - 1
    return torch.lerp(
        controls.project(center + size * spread.to(dtype)), controls.project(center[None]), 0.2
    )
