"""The user's methods as the solver needs them: tensors of one shape, with slopes."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from hjb_lightning.problem.coordinates import Coordinates
from hjb_lightning.problem.extras import Extras
from hjb_lightning.sets import Domain
from hjb_lightning.support.waits import sent

Projection = Callable[[Tensor], Tensor]


class ProblemError(ValueError):
    """A mistake in a problem's definition."""


class IllPosed(ProblemError):
    """The definition can be read, and its equation has no solution."""


class Habit(NamedTuple):
    """How one method is written. Inspection finds it."""

    constant: bool = False  # its result has no axis for the batch
    opaque: tuple[int, ...] = ()  # the arguments that autograd cannot follow through it


def is_vector(name: str) -> bool:
    return name == "drift" or name.endswith((".direction", ".to"))


def as_tensor(result: Any, like: Tensor) -> Tensor:
    if isinstance(result, Tensor):
        return result.to(like, non_blocking=not like.is_cpu)
    if isinstance(result, int | float):
        return like.new_full((), float(result))
    return sent(np.ascontiguousarray(result).astype(float).reshape(np.shape(result)), like)


def shaped(name: str, result: Tensor, x: Tensor, constant: bool, axes: int = 0) -> Tensor:
    """With the axes that can be left out without ambiguity. Inspection refuses what is left.

    `axes` is how many the function of a term has beyond the batch.
    """
    batch, dim = x.shape
    if axes:
        return result.expand(batch, *result.shape) if result.ndim == axes else result
    if name != "diffusion" and not is_vector(name):
        if result.shape == (batch, 1):
            return result[:, 0]
        return result.reshape(()).expand(batch) if result.numel() == 1 else result
    if result.numel() == 1 and result.ndim < 3:
        return result.reshape(()).expand_as(x)
    if constant:
        result = result[0] if result.ndim > 1 and len(result) == 1 < dim else result
        return result.expand(batch, *result.shape[-2:])
    return result[:, None] if result.ndim == 1 and dim == 1 else result


def with_differences(
    function: Callable[..., Tensor],
    inputs: tuple[Tensor, ...],
    opaque: tuple[int, ...],
    projections: tuple[Projection, ...],
) -> Tensor:
    """The function's result. Its slopes by the opaque arguments come from finite differences."""
    result = function(*(one.detach() if i in opaque else one for i, one in enumerate(inputs)))
    plain = [one.detach() for one in inputs]
    for index in opaque:
        if inputs[index].requires_grad and torch.is_grad_enabled():

            def of_one(varied: Tensor, index: int = index) -> Tensor:
                return function(*plain[:index], varied, *plain[index + 1 :])

            result = result + _expansion(of_one, inputs[index], projections[index])
    return result


def _expansion(function: Callable[[Tensor], Tensor], point: Tensor, project: Projection) -> Any:
    """Zero, with the function's first and second derivatives along each axis."""
    here, terms = point.detach(), []
    sizes = here.abs() + here.abs().mean(0)
    # The fourth root balances rounding against truncation in a second difference.
    gaps = torch.finfo(here.dtype).eps ** 0.25 * torch.where(sizes > 0, sizes, 1.0)
    for axis, unit in enumerate(torch.eye(here.shape[1]).to(here)):
        step = gaps * unit
        # At the set's edge, all three points move inward.
        middle = project(here + step) + project(here - step) - here
        low, mid, high = (function(project(middle + side * step)) for side in (-1, 0, 1))
        move = ((point - here) / gaps)[:, axis].view(-1, *[1] * (mid.ndim - 1))
        slope, bend = (one.nan_to_num(0.0, 0.0, 0.0) for one in (high - low, high - 2 * mid + low))
        terms.append((slope * move + bend * move**2) / 2)
    return sum(terms)


class Coefficients(Protocol):
    """What a term or a constraint may ask of the `Equation` that it belongs to."""

    states: int  # a point has so many coordinates, and then the extras
    extras: Extras
    coordinates: Coordinates
    sign: float  # -1 if the user's costs are rewards
    space: Domain
    domain: Domain
    stated_domain: Domain
    steered: set[str]
    # These hold the terms and constraints themselves.
    statement: Any
    interventions: list[Any]

    def evaluate(self, name: str, x: Tensor, *control: Tensor) -> Tensor:
        """The user's function of this name, at the solver's points."""

    def evaluate_stated(self, name: str, stated: Tensor, *control: Tensor) -> Tensor: ...

    def is_written(self, name: str) -> bool: ...

    def stated(self, x: Tensor) -> Tensor: ...

    def inward_vector(self, x: Tensor, vector: Tensor) -> Tensor: ...

    def sides(self, x: Tensor) -> Any: ...

    def push(self, x: Tensor, normals: Tensor) -> tuple[Tensor, Tensor]: ...

    def beyond(self, stated: Tensor) -> Tensor: ...
