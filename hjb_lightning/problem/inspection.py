"""The one check of a user's problem, before training. The loop itself checks nothing."""

from numbers import Real
from typing import Any

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.definition import Problem
from hjb_lightning.problem.equation import Equation, noise
from hjb_lightning.problem.placement import moved
from hjb_lightning.problem.probe import probe
from hjb_lightning.problem.scales import Scales
from hjb_lightning.sets import ControlSet, Domain
from hjb_lightning.sets.draws import directions
from hjb_lightning.sets.extent import typical_controls

OF_STATE_AND_CONTROL = ("drift", "diffusion", "running_cost")


class ProblemError(ValueError):
    """A mistake in a problem's definition."""


def examine(problem: Problem, dtype: torch.dtype | None = None) -> tuple[Equation, Scales]:
    """Check the problem and measure it. With no dtype, use float32 wherever that is enough."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be an instance of a subclass of hjb.Problem, not {problem!r}."
        )
    if not hasattr(problem, "controls"):
        raise ProblemError(
            f"{type(problem).__name__}.__init__ must call super().__init__(domain=…, controls=…)."
        )
    if dtype is not None:
        return _examine(problem, dtype)
    try:
        precise = _examine(problem, torch.float64)
    except ProblemError:  # perhaps only because it makes float32 tensors of its own
        return _examine(problem, torch.float32)
    try:
        return precise if _needs_float64(precise[1]) else _examine(problem, torch.float32)
    except ProblemError:
        return precise


def _needs_float64(scales: Scales) -> bool:
    sizes = torch.cat(
        [
            scales.length,
            scales.control_scale,
            torch.tensor([scales.value_scale, scales.rate], dtype=torch.float64),
        ]
    )
    offsets = torch.cat(
        [scales.center / scales.length, scales.control_center / scales.control_scale]
    )
    return bool(
        (sizes.log10().abs() > 9).any()
        or (offsets.abs() > 100).any()
        or abs(scales.value_offset) > 1000 * scales.value_scale
    )


def _examine(problem: Problem, dtype: torch.dtype) -> tuple[Equation, Scales]:
    # A fixed seed: the scales belong to the problem, not to the run.
    generator = torch.Generator().manual_seed(0)
    inside, boundary = _sample(problem.domain, generator)
    equation, typed = Equation(problem, dtype), moved(problem, dtype, "cpu")
    _check_controls(equation.controls)
    # A batch size that no other axis shares, so that a transposed result shows.
    batch = next(
        size for size in (131, 137, 139) if size not in (problem.domain.dim, problem.controls.dim)
    )
    x = inside[:batch].to(dtype)
    u = typical_controls(equation.controls, batch, dtype, generator)
    for name in OF_STATE_AND_CONTROL:
        _check_method(typed, name, x, u)
    _check_method(typed, "boundary_cost", boundary[:batch].to(dtype))
    _require_finite(typed, "boundary_cost", boundary.to(dtype))
    for name in ("exact_value", "exact_control"):
        if hasattr(problem, name):
            _check_method(typed, name, x)
    for name in OF_STATE_AND_CONTROL:
        _check_slope(typed, name, x, u, u.roll(1, 0))

    scales = probe(equation, inside, boundary, generator)
    x = inside.to(dtype)
    u = typical_controls(equation.controls, len(x), dtype, generator, scales.control_size)
    for name in OF_STATE_AND_CONTROL:
        _require_finite(typed, name, x, u)
    if equation.discount == 0 and not _has_exit(equation, scales, x, u, generator):
        raise ProblemError(
            "The discount is 0 and no path can leave the domain: at the boundary, diffusion "
            "vanishes and no control makes drift point outward. Give a discount above 0, add "
            "noise, or move the boundary to where paths go."
        )
    return equation, scales


def _sample(domain: Domain, generator: Generator) -> tuple[Tensor, Tensor]:
    if not domain.frame()[1].isfinite().all():
        raise ProblemError(
            f"The domain must be bounded, not {domain!r}. Cut it off far from the states of "
            "interest, and give boundary_cost an estimate of V there."
        )
    try:
        inside, boundary = domain.sample(2048, generator), domain.sample_boundary(1024, generator)
    except (RuntimeError, IndexError) as error:
        raise ProblemError(
            f"{type(domain).__name__} cannot be sampled: {error}. signed_distance must take "
            "(batch, d) in any float type and return (batch,), in torch."
        ) from error
    if inside.shape != (2048, domain.dim) or boundary.shape != (1024, domain.dim):
        raise ProblemError(
            f"{type(domain).__name__}'s samples must be (count, d), and its signed_distance "
            "(batch,)."
        )
    return inside.double(), boundary.double()


def _check_controls(controls: ControlSet) -> None:
    name = type(controls).__name__
    if not isinstance(getattr(controls, "dim", None), int):
        raise ProblemError(f"{name} must set `dim`, the number of controls.")


def _call(problem: Problem, name: str, *inputs: Tensor) -> Any:
    try:
        return getattr(problem, name)(*inputs)
    except Exception as error:
        text = str(error).splitlines()[0] if str(error) else ""
        shapes = " and ".join(
            f"{letter} of shape {tuple(part.shape)}"
            for letter, part in zip("xu", inputs, strict=False)
        )
        remedy = "Write it for batches, with torch operations."
        if "numpy" in text.lower() or "ndarray" in text:
            remedy = "Use torch in place of NumPy, and keep arrays as tensors on self."
        elif any(word in text for word in ("dtype", "Float", "Double")):
            remedy = (
                "Keep constant tensors as attributes of the problem, which follow the run's dtype."
            )
        raise ProblemError(
            f"{_title(problem, name)} failed on {shapes}: {type(error).__name__}: {text} {remedy}"
        ) from error


def _title(problem: Problem, name: str) -> str:
    return f"{type(problem).__name__}.{name}"


def _check_method(problem: Problem, name: str, *inputs: Tensor) -> None:
    title, (batch, dim) = _title(problem, name), inputs[0].shape
    given = [part.clone() for part in inputs]
    result = _call(problem, name, *given)
    if not all(map(torch.equal, given, inputs)):
        raise ProblemError(f"{title} changes its argument in place. Work on a copy.")
    if name == "diffusion" and (
        isinstance(result, Real) or (isinstance(result, Tensor) and result.ndim == 0)
    ):
        _require_finite(problem, name, *inputs)
        return
    if not isinstance(result, Tensor):
        remedy = (
            "For a constant, return torch.full_like(x[:, 0], value)."
            if isinstance(result, Real)
            else "Use torch, not NumPy or lists."
        )
        raise ProblemError(
            f"{title} returned {type(result).__module__}.{type(result).__name__}, not a torch "
            f"tensor. {remedy}"
        )
    shape = {
        "drift": (batch, dim),
        "diffusion": (batch, dim),
        "exact_control": (batch, problem.controls.dim),
    }.get(name, (batch,))
    if name == "diffusion":
        if result.shape[:2] != shape or result.ndim > 3:
            raise ProblemError(
                f"{title} returned shape {tuple(result.shape)}; it must be a number, (batch, d) = "
                f"{shape} "
                "or (batch, d, d_w). Use .expand_as(x) for a diagonal, or .expand(len(x), -1, "
                "-1) for a constant matrix."
            )
    elif result.shape != shape:
        remedy = (
            "Drop the last axis with [:, 0] or .sum(-1)."
            if result.shape[:1] == shape
            else "Keep one row for each point."
        )
        axes = "(batch,)" if len(shape) == 1 else "(batch, d)"
        raise ProblemError(
            f"{title} returned shape {tuple(result.shape)}; it must be {axes} = {shape}. {remedy}"
        )
    _require_finite(problem, name, *inputs)
    part = _call(problem, name, *(part[:5] for part in inputs))
    if (
        part.shape != result[:5].shape
        or (part - result[:5]).double().abs().max() > 1e-3 * result.double().abs().max()
    ):
        raise ProblemError(
            f"{title} gives a point another result in another batch. Reduce over the last axis "
            "only, as in .sum(-1), and draw no random numbers."
        )


def _require_finite(problem: Problem, name: str, *inputs: Tensor) -> None:
    result = torch.as_tensor(_call(problem, name, *inputs))
    broken = ~result.isfinite().reshape(len(result) if result.ndim else 1, -1).all(-1)
    if broken.any():
        row = int(broken.int().argmax())
        where = ", ".join(
            f"{letter} = {[float(f'{entry:.4g}') for entry in part[row, :6].tolist()]}"
            for letter, part in zip("xu", inputs, strict=False)
        )
        raise ProblemError(
            f"{_title(problem, name)} is NaN or infinite at {where}. Make it finite there, or "
            "shrink the domain or the control set."
        )


def _check_slope(problem: Problem, name: str, x: Tensor, start: Tensor, end: Tensor) -> None:
    """Autograd's slope, integrated from one control to another, must give the change in value."""
    x, start, end, nodes = x[:32], start[:32], end[:32], 32

    def summary(x: Tensor, u: Tensor) -> Tensor:
        result = torch.as_tensor(_call(problem, name, x, u)).double()
        result = result.reshape(len(x), -1) if result.ndim else result.expand(len(x), 1)
        return result @ torch.linspace(1, 2, result.shape[1], dtype=torch.float64)

    shares = ((torch.arange(nodes, dtype=x.dtype) + 0.5) / nodes)[:, None, None]
    with torch.enable_grad():
        u = torch.lerp(start, end, shares).flatten(0, 1).requires_grad_()
        total = summary(x.repeat(nodes, 1).requires_grad_(), u).sum() + 0 * u.sum()
        slopes = (torch.autograd.grad(total, u)[0].view(nodes, len(x), -1) * (end - start)).sum(-1)
    before, after = summary(x, start).detach(), summary(x, end).detach()
    allowed = 0.1 * slopes.abs().mean(0) + 1000 * torch.finfo(x.dtype).eps * before.abs().max()
    if (~((after - before - slopes.mean(0)).abs() <= allowed)).float().mean() > 0.15:
        raise ProblemError(
            f"{_title(problem, name)} depends on u in a way that autograd cannot see. Remove "
            ".detach(), "
            ".item(), torch.tensor(…), NumPy, rounding and comparisons of u. For an on/off "
            "choice, let u range over a Box."
        )


def _has_exit(
    equation: Equation, scales: Scales, x: Tensor, u: Tensor, generator: Generator
) -> bool:
    """Whether a short step from just inside the boundary ever crosses it."""
    if scales.rate == 0:
        return False
    domain = equation.domain
    ray = (3 * domain.dim**0.5 * scales.length * directions(len(x), domain.dim, generator)).to(x)
    x = x + (1 - 1e-4) * domain.share_before_leaving(x, ray)[:, None] * ray
    inside = domain.contains(x)
    x, u = x[inside], u[inside]
    size = 1e-3 / scales.rate
    signs = torch.randn(len(x), scales.noise_dim, generator=generator).sign().to(x)
    return not domain.contains(
        x + equation.drift(x, u) * size + noise(equation.diffusion(x, u), signs) * size**0.5
    ).all()
