"""The one check of a user's problem, before training. The loop itself checks nothing."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.calling import (
    OF_STATE_AND_CONTROL,
    action_of,
    bounds_of,
    controls_of,
    is_written,
    reads_value,
    stated_functions,
)
from hjb_lightning.problem.cells import control_cells
from hjb_lightning.problem.coefficients import IllPosed, ProblemError
from hjb_lightning.problem.constraints.chains import require_no_free_loop
from hjb_lightning.problem.coordinates import Coordinates
from hjb_lightning.problem.definition import Problem
from hjb_lightning.problem.enrichments import enriched
from hjb_lightning.problem.enrichments.sources import mean_source
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.framing import first_space
from hjb_lightning.problem.geometric import geometric_axes
from hjb_lightning.problem.lattice import whole_axes
from hjb_lightning.problem.methods import check_method, require_finite, require_slopes, shown
from hjb_lightning.problem.placement import moved
from hjb_lightning.problem.pointwise import require_pointwise
from hjb_lightning.problem.posing import (
    exits_among,
    require_a_minimum,
    require_an_end,
    require_exit_cost,
    require_sound_walls,
)
from hjb_lightning.problem.probe import probe
from hjb_lightning.problem.recursion import guessed, kept_side
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.shifts import shifts_of
from hjb_lightning.problem.statement import statement_of
from hjb_lightning.problem.window import Window, is_unbounded, sample_typical, sample_walls
from hjb_lightning.sets import ControlSet, Domain, VaryingBox
from hjb_lightning.sets.domain import corners
from hjb_lightning.sets.draws import uniform
from hjb_lightning.sets.extent import typical_controls
from hjb_lightning.support import arguments


def examine(
    problem: Problem,
    dtype: torch.dtype | None = None,
    reach: Tensor | None = None,
    known: Coordinates | None = None,
) -> tuple[Equation, Scales]:
    """Check the problem and measure it. With no dtype, use float32 wherever that is enough.

    `reach` is that of a window on an unbounded domain, once it is known. `known` are the
    coordinates of any stored weights.
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be an instance of a subclass of hjb.Problem, not {problem!r}."
        )
    if not hasattr(problem, "controls"):
        raise ProblemError(
            f"{type(problem).__name__}.__init__ must call super().__init__(domain=…, controls=…)."
        )
    if not callable(problem.discount):
        arguments.number("discount", problem.discount)
    if callable(problem.maximize):
        raise ProblemError(f"{type(problem).__name__}.maximize is a method. Make it True or False.")
    arguments.flag("maximize", problem.maximize, optional=True)
    _check_domain(problem.domain)
    examined = partial(_examine, problem, reach, known)
    if dtype is not None:
        return examined(dtype)
    try:
        precise = examined(torch.float64)
    except IllPosed:
        raise
    except ProblemError:  # perhaps only because it makes float32 tensors of its own
        return examined(torch.float32)
    # Each window is examined anew, so a second probe would take much of a small problem's time.
    probed = precise[1] if is_unbounded(precise[0].space) else None
    try:
        return precise if _needs_float64(*precise) else examined(torch.float32, probed)
    except ProblemError:
        return precise


def survey(equation: Equation, scales: Scales) -> Scales:
    """The scales, with the searches that only least squares and the check make use of."""
    generator, precise = torch.Generator().manual_seed(0), equation.to(torch.float64)
    on_paths, first_law = scales.on_paths, scales.first_law  # which a new probe knows nothing of
    regulator = len(scales.rest) > 0  # its network has no inputs or units for what they find
    scales = scales if regulator else enriched(precise, scales)
    if (
        not regulator
        and (unseen := mean_source(precise, scales)) > scales.value_scale * scales.rate
    ):
        scales = probe(equation, *_sample(equation.space, generator), generator, unseen)
        scales = enriched(precise, scales)  # in the new lengths
    cells = control_cells(precise, scales, equation.space.sample(128, generator), generator)
    if len(cells):  # H then has several minima, and ψ = -a·∇V does not say which is least
        scales = replace(scales, control_link=scales.control_link[:, :0, :0])
    return replace(scales, control_cells=cells, on_paths=on_paths, first_law=first_law)


def _needs_float64(equation: Equation, scales: Scales) -> bool:
    if any(habit.opaque for habit in equation.habits.values()):  # for finite differences
        return True
    # A power of a state that spans many decades may overflow, and kinks are found by differences.
    if equation.coordinates.curved or equation.statement.final_costs:
        return True
    if equation.interventions or equation.recursive:  # for small gaps, and high powers of V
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
        or max(abs(scales.value_offset), abs(scales.constant_cost) / scales.rate)
        > 1000 * scales.value_scale
    )


def _examine(
    problem: Problem,
    reach: Tensor | None,
    known: Coordinates | None,
    dtype: torch.dtype,
    probed: Scales | None = None,
) -> tuple[Equation, Scales]:
    # A fixed seed: the scales belong to the problem, not to the run.
    generator, space = torch.Generator().manual_seed(0), first_space(problem)
    inside, boundary = _sample(space, generator)
    typed, statement = moved(problem, dtype, "cpu"), statement_of(problem)
    # A batch size that no other axis shares, so that a transposed result shows.
    taken = space.dim, problem.domain.dim, getattr(problem.controls, "dim", 0), statement.opposing
    batch = next(size for size in (131, 137, 139, 149, 151) if size not in taken)
    check_action(typed, inside.to(dtype))
    controls = moved(controls_of(problem), dtype, "cpu")
    _check_controls(controls, dtype)
    x = inside[:batch].to(dtype)
    u = typical_controls(controls, batch, dtype, generator)
    recursive = [name for name in OF_STATE_AND_CONTROL if reads_value(problem, name)]
    others = [name for name in OF_STATE_AND_CONTROL if name not in recursive]
    habits = {name: check_method(typed, name, x, u) for name in others}
    for name, clause in statement.owners.items():
        habits[name] = check_method(typed, name, x, *clause.example(x, u))
    for name, argument in statement.final_costs.items():
        if not is_written(problem, name):
            raise ProblemError(
                f"With {argument}, {type(problem).__name__} needs a method {name}(self, x)."
            )
        habits[name] = check_method(typed, name, x)
    habits |= {name: check_method(typed, name, x) for name in statement.event_functions}
    for name in ("exact_value", "exact_control"):
        if hasattr(problem, name):
            check_method(typed, name, x)
    statement.first_control, statement.side = None, 0.0
    for name in recursive:
        require_slopes(typed, name, x, u)
    equation = guessed(Equation(problem, dtype, habits=habits, space=space))
    equation.habits |= {
        name: check_method(typed, name, x, u, equation.read(x)) for name in recursive
    }
    statement.whole = whole_axes(equation, x, u) if statement.clauses else []
    if isinstance(space, Window):
        coordinates = geometric_axes(typed, equation, x, u, known)
        if not len(coordinates.amounts):
            coordinates.shifts = shifts_of(equation, x, u, known.shifts if known else None)
        space = first_space(problem, coordinates)
        if reach is not None and len(reach) and isinstance(space, Window):
            space = space.reaching(reach.cpu().double())
        equation, (inside, boundary) = guessed(equation.on(space)), _sample(space, generator)
    _check_walls(typed, equation, boundary.to(dtype), batch)
    for clause in statement.clauses:
        clause.require_well_posed(equation, inside[:batch].to(dtype), u)
    if statement.interventions:
        require_no_free_loop(equation.to(torch.float64), inside[:batch], u.double())

    scales = probed or probe(equation, inside, boundary, generator)
    x = inside.to(dtype)
    u = typical_controls(controls, len(x), dtype, generator, scales.control_size)
    stated, given = equation.coordinates.outward(x), equation.coordinates.outward_control(x, u)
    check_action(typed, stated)
    for name in OF_STATE_AND_CONTROL:
        require_finite(typed, name, stated, given, *[equation.read(x)] if name in recursive else [])
    if recursive:
        statement.side = kept_side(equation, x[:batch], u[:batch], scales.value_scale)
    for name, clause in statement.owners.items():
        require_finite(typed, name, stated, *clause.example(x, given))
    for name in statement.final_costs | statement.event_functions:
        require_finite(typed, name, stated)
    require_exit_cost(equation, scales, boundary.to(dtype), u[: len(boundary)])
    require_sound_walls(equation, scales, boundary.to(dtype), u[: len(boundary)])
    require_an_end(equation, scales, x, u, generator)
    require_a_minimum(equation, scales, x[:batch], generator)
    return equation, scales


def check_action(problem: Problem, x: Tensor) -> None:
    """The bounds of a VaryingBox, and the user's own policy."""
    controls, statement, nearest = problem.controls, statement_of(problem), None
    if isinstance(controls, VaryingBox):
        bounds = bounds_of(problem)
        require_pointwise("The VaryingBox's function", lambda x: torch.cat(bounds(x), 1), x[:131])
        low, high = bounds(x)
        if (rows := ~(low <= high).all(-1)).any():
            raise ProblemError(
                f"The bounds of the VaryingBox cross: at {statement.point(x[rows][0])}, low = "
                f"{shown(low[rows][0])} and high = {shown(high[rows][0])}. Keep low ≤ high."
            )
        nearest = partial(torch.clamp, min=low, max=high)
    if statement.policy and (action := action_of(problem)):
        require_pointwise("policy", lambda x: action(x, x), x[:131])
        u = action(x, x)
        misses = ((nearest or controls.project)(u) - u).norm(dim=-1)
        if (rows := ~(misses <= 1e-5 * u.nan_to_num().abs().max())).any():
            raise ProblemError(
                f"policy gives {statement.names.control(u[rows][0])} at "
                f"{statement.point(x[rows][0])}, which is not in {controls!r}. Clamp it to the set."
            )


def _check_walls(problem: Problem, equation: Equation, boundary: Tensor, batch: int) -> None:
    """Each function is held to be finite only where its rule applies."""
    if not len(boundary):
        return
    x, functions = equation.coordinates.outward(boundary), stated_functions(problem)

    def check(name: str, x: Tensor) -> None:
        if len(x):
            equation.habits[name] = check_method(problem, name, x[torch.arange(batch) % len(x)])
            require_finite(problem, name, x)

    for name in functions:
        if name.endswith(".where"):
            check(name, x)
    for number, here in enumerate(equation.rule_masks(boundary)):
        for name in {f"boundary[{number}].cost", f"boundary[{number}].direction"} & {*functions}:
            check(name, x[here])
    if is_written(problem, "boundary_cost"):
        check("boundary_cost", x[exits_among(equation, boundary)])


def _check_domain(domain: Domain) -> None:
    """Before it is sampled, which a faulty distance would turn into some other complaint."""
    low, high = corners(domain).nan_to_num(posinf=1.0, neginf=-1.0)
    x = low.lerp(high, uniform(131, domain.dim, generator=torch.Generator().manual_seed(0)))
    with suppress(RuntimeError, IndexError, AttributeError):  # `_sample` names those
        require_pointwise(f"{type(domain).__name__}.signed_distance", domain.signed_distance, x)


def _sample(domain: Domain, generator: Generator) -> tuple[Tensor, Tensor]:
    try:
        inside = sample_typical(domain, 2048, generator)
        boundary = sample_walls(domain, 1024, generator)
    except (RuntimeError, IndexError) as error:
        raise ProblemError(
            f"{type(domain).__name__} cannot be sampled: {error}. signed_distance must take "
            "(batch, d) in any float type and return (batch,), in torch."
        ) from error
    if inside.shape != (2048, domain.dim) or boundary.shape != (
        1024 * domain.has_walls,
        domain.dim,
    ):
        raise ProblemError(
            f"{type(domain).__name__}'s samples must be (count, d), and its signed_distance "
            "(batch,)."
        )
    return inside.double(), boundary.double()


def _check_controls(controls: ControlSet, dtype: torch.dtype) -> None:
    name = type(controls).__name__
    if not isinstance(getattr(controls, "dim", None), int):
        raise ProblemError(f"{name} must set `dim`, the number of controls.")
    u = torch.randn(131, controls.dim, generator=torch.Generator().manual_seed(0), dtype=dtype)
    u *= torch.logspace(-2, 4, len(u), dtype=dtype)[:, None]
    require_pointwise(f"{name}.project", lambda u: controls.project(u.clone()), u)
