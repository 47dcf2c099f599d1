"""The user's functions, called with the arguments that they name."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from hjb_lightning.problem.coefficients import ProblemError, as_tensor
from hjb_lightning.problem.definition import Problem
from hjb_lightning.problem.schedule import at_time, nearest_date
from hjb_lightning.problem.statement import statement_of
from hjb_lightning.sets import Box, Choices, ControlSet, Reals, VaryingBox
from hjb_lightning.sets.domain import is_bounded
from hjb_lightning.sets.pair import paired
from hjb_lightning.support.arguments import hint

OF_STATE_AND_CONTROL = "drift", "diffusion", "running_cost", "discount"
DECLARED_BY = {"t": "horizon=T", "regime": "regimes=[[…]]"}
OF_VALUE = "value", "gradient"  # what a recursive problem's coefficients may name
SWITCHED_ON_BY = dict.fromkeys(OF_VALUE, "recursive=True") | {"w": "disturbances=hjb.Reals(1)"}
# From points with their extras, and the solver's controls, to the user's controls.
Action = Callable[[Tensor, Tensor], Tensor]


def is_written(problem: Problem, name: str) -> bool:
    """Whether a subclass has this method, other than the base class's."""
    function = getattr(problem, name, None)
    return callable(function) and getattr(function, "__func__", 0) is not getattr(Problem, name, 1)


def stated_functions(problem: Problem) -> dict[str, Any]:
    """The functions and constants among the arguments, by the names that messages give them."""
    statement = statement_of(problem)
    found = {
        f"boundary[{number}].{name}": item
        for number, rule in enumerate(statement.walls)
        for name, item in vars(rule).items()
        if item is not None
    }
    for name, event in statement.event_functions.items():
        found[name] = getattr(event, name.rpartition(".")[2])
    return found | {name: clause.functions[name] for name, clause in statement.owners.items()}


def method(problem: Problem, name: str) -> Callable[..., Any]:
    """As a function of the solver's points, and of its controls if it is a coefficient."""
    stated = stated_functions(problem)
    function = stated[name] if name in stated else getattr(problem, name)
    if not callable(function):
        return lambda *inputs: function
    if event := statement_of(problem).event_functions.get(name):
        return _on_dates(adapted(problem, name, function), event.dates, problem.domain.dim)
    if name in statement_of(problem).owners:
        return _by_name(problem, name, function)
    if name not in OF_STATE_AND_CONTROL:
        return adapted(problem, name, function)
    may_skip = problem.controls is None or name == "discount"
    statement, action = statement_of(problem), action_of(problem)
    further = (*OF_VALUE * reads_value(problem, name), *"w" * bool(statement.disturbances))
    call = adapted(problem, name, function, 2, may_skip, further)
    if not further:
        return call if action is None else lambda points, u: call(points, action(points, u))

    def with_further(points: Tensor, u: Tensor, read: Tensor | None = None) -> Any:
        known = {} if read is None else {"value": read[:, 0], "gradient": read[:, 1:]}
        u, w = _players(problem, action(points, u) if action else u)
        return call(points, u, w=w, **known)

    return with_further


def reads_value(problem: Problem, name: str, parts: tuple[str, ...] = OF_VALUE) -> bool:
    """Whether that method names V or ∇V. It then takes both as one more argument."""
    if not statement_of(problem).recursive or name not in OF_STATE_AND_CONTROL[:3]:
        return False
    return any(one.name in parts for one in arguments_of(getattr(problem, name)) or ())


def _players(problem: Problem, u: Tensor) -> tuple[Tensor, ...]:
    """u and w, from the solver's controls."""
    return u.tensor_split([u.shape[1] - statement_of(problem).opposing], dim=1)


def inputs_of(problem: Problem, name: str) -> dict[str, str]:
    """For each argument of a clause's function, what it gets: x, u, z or an extra.

    An argument with a name of its own takes the first of x, z and u that no other has.
    """
    statement = statement_of(problem)
    clause, extras = statement.owners[name], statement.extras.ranges
    known, listed = ("x", *clause.offered(name)[::-1]), arguments_of(clause.functions[name]) or ()
    named = *known, *extras, *"w" * ("u" in known and bool(statement.disturbances))
    found = {one.name: one.name for one in listed if one.name in named}
    for one in listed:
        if one.name not in found and one.default is one.empty:
            free = [role for role in known if role not in found.values()]
            if not free or one.name in ("u", "z", *DECLARED_BY):
                raise _undeclared(problem, name, one.name)
            found[one.name] = free[0]
    return found


def _by_name(problem: Problem, name: str, function: Any) -> Callable[..., Any]:
    """A clause's function, as one of the solver's points, its controls and perhaps a size."""
    roles, extras = inputs_of(problem, name), statement_of(problem).extras
    action = action_of(problem) if "u" in roles.values() else None
    signed = arguments_of(function) is not None

    def call(points: Tensor, u: Tensor, z: Tensor | None = None) -> Any:
        x = points[:, : problem.domain.dim]
        u, w = _players(problem, action(points, u) if action else u)
        given = {"x": x, "u": u, "w": w, "z": z} | extras.named(points)
        return (
            function(**{key: given[role] for key, role in roles.items()}) if signed else function(x)
        )

    return call


def _undeclared(problem: Problem, name: str, wanted: str) -> ProblemError:
    title, extras = f"{type(problem).__name__}.{name}", statement_of(problem).extras
    if wanted in ("u", "z") and (clause := statement_of(problem).owners.get(name)):
        offered = " and ".join(("x", *clause.offered(name)))
        return ProblemError(
            f"{title} asks for {wanted}, and can have only {offered}. z is the size of an Impulse, "
            "or of a Jump that has one, whose rate does not get it."
        )
    if wanted in OF_VALUE and statement_of(problem).recursive:
        return ProblemError(
            f"{title} asks for {wanted}, which only drift, diffusion and running_cost get. Write "
            "that term in running_cost."
        )
    declare = (DECLARED_BY | SWITCHED_ON_BY).get(wanted, f'parameters={{"{wanted}": (low, high)}}')
    return ProblemError(
        f"{title} asks for {wanted}, which the problem does not declare. Pass {declare} to "
        f"super().__init__.{hint(wanted, extras.ranges)}"
    )


def _on_dates(function: Callable[..., Any], dates: list[float], clock: int) -> Callable[..., Any]:
    """It gets the nearest of these for t, since at any other time it may mean nothing."""
    return lambda x: function(at_time(x, clock, nearest_date(x[:, clock], dates)))


def arguments_of(function: Any) -> list[inspect.Parameter] | None:
    """Those that have a name. None for a constant, or a function that is written in C."""
    try:
        listed = inspect.signature(getattr(function, "forward", function)).parameters.values()
    except (TypeError, ValueError):
        return None
    return [one for one in listed if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)]


def names_time(problem: Problem, name: str) -> bool:
    """Whether that function may vary between dates: by its own t, or through the control."""
    if name in statement_of(problem).event_functions:
        return False
    functions = [stated_functions(problem).get(name, getattr(problem, name, None))]
    if name in OF_STATE_AND_CONTROL:
        functions += [statement_of(problem).policy, getattr(problem.controls, "bounds", None)]
    return any(one.name == "t" for function in functions for one in arguments_of(function) or ())


def adapted(
    problem: Problem,
    name: str,
    function: Any,
    inputs: int = 1,
    may_skip: bool = False,
    further: tuple[str, ...] = (),
) -> Callable[..., Any]:
    """It takes the state and perhaps the control by position, and all else by name."""
    extras, dim = statement_of(problem).extras, problem.domain.dim
    if (listed := arguments_of(function)) is None:
        return lambda points, *u, **known: function(points[:, :dim], *u)
    named = [one.name for one in listed if one.name in (*extras.ranges, *further)]
    wanted = [
        one.name
        for one in listed
        if one.name not in named and (one.name in ("x", "u") or one.default is one.empty)
    ]
    required = [one.name for one in listed if one.default is one.empty]
    for number, extra in enumerate(wanted):
        surplus = number >= inputs or (
            (extra in DECLARED_BY or (number > 0 and extra in OF_VALUE))
            and may_skip
            and problem.controls is None
        )
        if surplus and extra in required:
            raise _undeclared(problem, name, extra)
    if not (extras.ranges or may_skip or further):
        return function
    positions = [one.name for one in listed if one.name not in named]

    def call(points: Tensor, *u: Tensor, **known: Tensor) -> Any:
        given, found = (points[:, :dim], *u), known | extras.named(points)
        if may_skip or "w" in further:
            given = u if wanted == ["u"] else given[: len(wanted)]
        if not named:
            return function(*given)
        return function(
            **dict(zip(positions, given, strict=False)), **{key: found[key] for key in named}
        )

    return call


def action_of(problem: Problem) -> Action | None:
    """None if the solver's controls are the user's own."""
    controls, policy = problem.controls, statement_of(problem).policy
    if controls is None:
        return lambda points, u: u[:, :0]
    if policy is not None:
        rule = adapted(problem, "policy", policy)
        return lambda points, u: columns(problem, "policy", rule(points), points)
    if isinstance(controls, Choices):
        return lambda points, u: controls.project(u)
    if not isinstance(controls, VaryingBox):
        return None
    bounds = bounds_of(problem)

    return lambda points, u: u.clamp(*bounds(points))


def bounds_of(problem: Problem) -> Callable[[Tensor], list[Tensor]]:
    function = adapted(problem, "controls", problem.controls.bounds)

    def bounds(points: Tensor) -> list[Tensor]:
        if not isinstance(found := function(points), tuple | list) or len(found) != 2:
            raise ProblemError("The function of a VaryingBox must return two things: low, high.")
        return [columns(problem, "a bound of the VaryingBox", side, points) for side in found]

    return bounds


def columns(problem: Problem, name: str, result: Any, points: Tensor) -> Tensor:
    """One number for each point and control."""
    shape = points.shape[0], problem.controls.dim
    zero = torch.zeros_like(points[:, :1]).expand(-1, shape[1])
    if isinstance(result, int | float):
        return zero + result
    found = as_tensor(result, points)
    found = found[:, None] if found.ndim == 1 and shape[1] == 1 else found
    if found.ndim > 2 or any(
        size not in (1, full) for size, full in zip(found.shape[::-1], shape[::-1], strict=False)
    ):
        raise ProblemError(
            f"{name} has shape {tuple(found.shape)}; it must be (batch, d_u) = {shape}."
        )
    return found + zero


def controls_of(problem: Problem) -> ControlSet:
    """The solver's. With no choice to make, it has one that nothing reads.

    Of a VaryingBox it has the bounds that are constant, and `Equation.limiter` applies the others.
    """
    controls = problem.controls
    if controls is None or statement_of(problem).policy:
        return Reals(1)
    if opposing := statement_of(problem).disturbances:
        return paired(controls, opposing)
    if not isinstance(controls, VaryingBox):
        return controls
    low, high = _in_any_dtype(bounds_of(problem), _some_points(problem))
    written = _in_any_dtype(adapted(problem, "controls", controls.bounds), _some_points(problem))
    varies = [np.shape(side)[:1] == low.shape[:1] for side in written]
    endless = torch.full_like(low[0], torch.inf)
    return Box(-endless if varies[0] else low[0], endless if varies[1] else high[0])


def count_regimes(problem: Problem) -> None:
    """A function of rates tells their number only once it is called."""
    statement = statement_of(problem)
    if "regimes" not in statement.owners or statement.extras.regimes:
        return
    count = replace(statement.extras, regimes=2)
    statement.extras, rates = count, stated_functions(problem)["regimes"]
    try:
        if callable(rates):
            controls = controls_of(problem)
            u = controls.project(torch.ones(1, controls.dim))
            rates = _in_any_dtype(
                lambda x: method(problem, "regimes")(x, u.to(x).expand(len(x), -1)),
                _some_points(problem),
            )
        count.regimes = max([2, *as_tensor(rates, torch.zeros(())).shape[-1:]])
    except Exception:
        count.regimes = 0
        raise


def _some_points(problem: Problem) -> Tensor:
    """More than there are controls, so that an axis for the batch shows."""
    statement, generator = statement_of(problem), Generator().manual_seed(0)
    where = problem.domain if is_bounded(problem.domain) else statement.region
    assert where is not None  # `first_space` has seen to that
    state = where[None] if isinstance(where, Tensor) else where.sample(1, generator)
    lows = [low for low, _ in statement.extras.ranges.values()]
    return torch.cat([state, state.new_tensor([lows])], dim=1).repeat(
        getattr(problem.controls, "dim", 0) + statement.opposing + 1, 1
    )


def _in_any_dtype(function: Callable[[Tensor], Any], x: Tensor) -> Any:
    try:
        return function(x)
    except RuntimeError:  # it holds float32 tensors
        return function(x.float())
