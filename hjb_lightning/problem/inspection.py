"""The one check of a user's problem, before training. The loop itself checks nothing."""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.cells import control_cells
from hjb_lightning.problem.corners import find_corners, find_cuts
from hjb_lightning.problem.definition import Problem
from hjb_lightning.problem.equation import OF_STATE_AND_CONTROL, Equation, noise
from hjb_lightning.problem.methods import ProblemError, check_method, require_finite
from hjb_lightning.problem.placement import moved
from hjb_lightning.problem.probe import probe
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.spots import find_spots
from hjb_lightning.sets import ControlSet, Domain
from hjb_lightning.sets.draws import directions
from hjb_lightning.sets.extent import typical_controls
from hjb_lightning.support import arguments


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
    if not callable(problem.discount):
        arguments.positive("discount", problem.discount, or_zero=True)
    if callable(problem.maximize):
        raise ProblemError(f"{type(problem).__name__}.maximize is a method. Make it True or False.")
    if dtype is not None:
        return _examine(problem, dtype)
    try:
        precise = _examine(problem, torch.float64)
    except ProblemError:  # perhaps only because it makes float32 tensors of its own
        return _examine(problem, torch.float32)
    try:
        return precise if _needs_float64(*precise) else _examine(problem, torch.float32)
    except ProblemError:
        return precise


def survey(problem: Problem, equation: Equation, scales: Scales) -> Scales:
    """The scales, with the searches that only least squares and the check make use of."""
    generator, precise = torch.Generator().manual_seed(0), equation.to(torch.float64)
    return replace(
        scales,
        control_cells=control_cells(
            precise, scales, problem.domain.sample(128, generator), generator
        ),
        spots=torch.cat(
            [find_spots(equation, scales), find_corners(problem.domain, scales.length)]
        ),
        cuts=find_cuts(precise, scales),
    )


def _needs_float64(equation: Equation, scales: Scales) -> bool:
    if any(habit.opaque for habit in equation.habits.values()):  # for finite differences
        return True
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
    typed = moved(problem, dtype, "cpu")
    _check_controls(typed.controls)
    # A batch size that no other axis shares, so that a transposed result shows.
    batch = next(
        size for size in (131, 137, 139) if size not in (problem.domain.dim, problem.controls.dim)
    )
    x = inside[:batch].to(dtype)
    u = typical_controls(typed.controls, batch, dtype, generator)
    habits = {name: check_method(typed, name, x, u) for name in OF_STATE_AND_CONTROL}
    check_method(typed, "boundary_cost", boundary[:batch].to(dtype))
    require_finite(typed, "boundary_cost", boundary.to(dtype))
    for name in ("exact_value", "exact_control"):
        if hasattr(problem, name):
            check_method(typed, name, x)

    equation = Equation(problem, dtype, habits=habits)
    scales = probe(equation, inside, boundary, generator)
    x = inside.to(dtype)
    u = typical_controls(equation.controls, len(x), dtype, generator, scales.control_size)
    for name in OF_STATE_AND_CONTROL:
        require_finite(typed, name, x, u)
    discounted = torch.as_tensor(equation.discount(x, u)).any()
    if not discounted and not _has_exit(equation, scales, x, u, generator):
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
