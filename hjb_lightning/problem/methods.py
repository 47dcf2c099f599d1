"""What is asked of each of the user's methods, and how each is written."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from hjb_lightning.problem.calling import action_of, method
from hjb_lightning.problem.coefficients import Habit, ProblemError, as_tensor, is_vector, shaped
from hjb_lightning.problem.definition import Problem
from hjb_lightning.problem.pointwise import require_pointwise, require_untouched
from hjb_lightning.problem.statement import statement_of


def check_method(problem: Problem, name: str, *inputs: Tensor) -> Habit:
    """The batch's size must be that of no other axis."""
    title, x = _title(problem, name), inputs[0][:, : problem.domain.dim]
    result_of = partial(_result, problem, name)
    written = require_untouched(title, result_of, *inputs)
    constant = written.shape[:1] != x.shape[:1]
    statement, exact = statement_of(problem), name.startswith("exact")
    result = written if exact else shaped(name, written, x, constant, statement.axes(name))
    if len(x) not in written.shape:  # before its shape is blamed for what an x[0] did
        require_pointwise(title, result_of, *inputs)
    if not statement.axes(name):
        _check_shape(problem, name, x, result.shape, written.shape)
    if clause := statement.owners.get(name):
        clause.require_sound(name, result)
    require_finite(problem, name, *inputs)
    if len(x) in written.shape:
        require_pointwise(title, result_of, *inputs)
    if len(inputs) == 1:
        return Habit(constant)
    hidden = not _runs_with_slopes(problem, name, *inputs), not _slope_holds(problem, name, *inputs)
    return Habit(constant, tuple(index for index in (0, 1) if hidden[index]))


def require_slopes(problem: Problem, name: str, x: Tensor, u: Tensor) -> None:
    """Of a method that reads V. It must run before V's first guess can be sought."""
    read = x.new_ones(len(x), 1 + problem.domain.dim)
    written = _result(problem, name, x, u, read)
    state = x[:, : problem.domain.dim]
    shape = shaped(name, written, state, written.shape[:1] != x.shape[:1]).shape
    _check_shape(problem, name, state, shape, written.shape)
    try:
        with torch.enable_grad():
            _result(problem, name, x, u, read.requires_grad_())
    except ProblemError:
        raise ProblemError(
            f"{_title(problem, name)} reads value or gradient in a way that autograd cannot "
            "follow. Write it in torch."
        ) from None


def require_finite(problem: Problem, name: str, *inputs: Tensor) -> None:
    result = _result(problem, name, *inputs)
    if (broken := ~result.isfinite()).any():
        rows = len(result) if result.shape[:1] == inputs[0].shape[:1] else 1
        row = int(broken.reshape(rows, -1).any(-1).int().argmax())
        x, *u = (part[row] for part in _as_stated(problem, inputs))
        third = "z" if name in statement_of(problem).owners else "(value, gradient)"
        size = "".join(f", {third} = {shown(z[row].flatten())}" for z in inputs[2:])
        raise ProblemError(
            f"{_title(problem, name)} is NaN or infinite at {statement_of(problem).point(x, *u)}"
            f"{size}. "
            f"Make it finite there, or shrink the domain{' or the control set' * len(u)}."
        )


def _as_stated(problem: Problem, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """The points, and the controls that the user's function gets for the solver's, if any."""
    if len(inputs) == 1 or problem.controls is None or not inputs[1].numel():
        return inputs[:1]
    action = action_of(problem)
    return inputs[:2] if action is None else (inputs[0], action(*inputs[:2]))


def shown(point: Tensor) -> list[float]:
    return [float(f"{entry:.4g}") for entry in point[:6].tolist()]


def _title(problem: Problem, name: str) -> str:
    return f"{type(problem).__name__}.{name}"


def _call(problem: Problem, name: str, *inputs: Tensor) -> Any:
    try:
        return method(problem, name)(*inputs)
    except ProblemError:
        raise
    except Exception as error:
        text = str(error).splitlines()[0] if str(error) else ""
        given = dict(zip("xuz", (inputs[0][:, : problem.domain.dim], *inputs[1:]), strict=False))
        shapes = " and ".join(
            f"{letter} of shape {tuple(part.shape)}"
            for letter, part in given.items()
            if (letter != "u" or (problem.controls is not None and part.numel()))
            and (letter != "z" or name in statement_of(problem).owners)
        )
        remedy = "Write it for batches, with torch operations."
        if "numpy" in text.lower() or "ndarray" in text:
            remedy = "x and u are tensors: convert with np.asarray(x) or torch.as_tensor(array)."
        elif any(word in text for word in ("dtype", "Float", "Double")):
            remedy = (
                "Keep constant tensors as attributes of the problem, which follow the run's dtype."
            )
        raise ProblemError(
            f"{_title(problem, name)} failed on {shapes}: {type(error).__name__}: {text} {remedy}"
        ) from error


def _result(problem: Problem, name: str, *inputs: Tensor) -> Tensor:
    """In float64."""
    result = _call(problem, name, *inputs)
    kind = f"{_title(problem, name)} returned {type(result).__module__}.{type(result).__name__}"
    if name.startswith("exact") and not isinstance(result, Tensor):
        raise ProblemError(f"{kind}, not a torch tensor. Convert it with torch.as_tensor.")
    if result is None or isinstance(result, str) or "complex" in str(getattr(result, "dtype", "")):
        raise ProblemError(f"{kind}, with no real numbers in it. Return a tensor or a number.")
    try:
        return as_tensor(result, inputs[0].double())
    except (TypeError, ValueError, RuntimeError) as error:
        raise ProblemError(
            f"{kind}, which is no array of numbers. Join columns with torch.stack([…], dim=-1)."
        ) from error


def _check_shape(
    problem: Problem, name: str, x: Tensor, shape: torch.Size, written: torch.Size
) -> None:
    returned = f"{_title(problem, name)} returned shape {tuple(written)}; it must be"
    if name == "diffusion":
        if shape[:2] != x.shape or len(shape) > 3:
            raise ProblemError(
                f"{returned} a number, (batch, d) = {tuple(x.shape)} or (batch, d, d_w), or a "
                "constant (d,) or (d, d_w). Use .expand_as(x) for the same noise on each axis."
            )
        return
    wanted = tuple(x.shape) if is_vector(name) else (len(x),)
    if name == "exact_control":
        wanted = len(x), getattr(problem.controls, "dim", 0)
    if shape != wanted:
        remedy = "Keep one row for each point."
        if shape[:1] == wanted:
            remedy = "Drop the last axis with [:, 0] or .sum(-1)."
        axes = "(batch,)" if len(wanted) == 1 else "(batch, d)"
        raise ProblemError(f"{returned} {axes} = {wanted}. {remedy}")


def _runs_with_slopes(problem: Problem, name: str, x: Tensor, *rest: Tensor) -> bool:
    try:
        with torch.enable_grad():
            _result(problem, name, x.clone().requires_grad_(), *rest)
    except ProblemError:
        return False
    return True


def _slope_holds(problem: Problem, name: str, x: Tensor, u: Tensor, *z: Tensor) -> bool:
    """Whether autograd's slope gives the change over short moves of u, few of which meet a jump."""
    start, end, nodes = u, u.lerp(u.roll(1, 0), 0.02), 4

    def summary(u: Tensor) -> Tensor:
        result = _result(problem, name, x, u, *z)
        result = result.reshape(len(x) if result.shape[:1] == x.shape[:1] else 1, -1)
        return result @ torch.linspace(1, 2, result.shape[1], dtype=torch.float64)

    def slope(share: float) -> Tensor:
        with torch.enable_grad():
            u = start.lerp(end, share).requires_grad_()
            (gradient,) = torch.autograd.grad(summary(u).sum() + 0 * u.sum(), u)
        return (gradient * (end - start)).sum(-1)

    try:
        slopes = torch.stack([slope((node + 0.5) / nodes) for node in range(nodes)])
    except (ProblemError, RuntimeError):
        return False
    before, after = summary(start).detach(), summary(end).detach()
    allowed = 0.1 * slopes.abs().mean(0) + 100 * torch.finfo(x.dtype).eps * before.abs().max()
    return bool(((after - before - slopes.mean(0)).abs() <= allowed).float().mean() >= 0.85)
