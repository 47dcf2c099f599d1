"""The solver's view of a problem: a minimisation, on one device, with no exact solution."""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from hjb_lightning.problem.calling import (
    OF_STATE_AND_CONTROL,
    Action,
    action_of,
    bounds_of,
    controls_of,
    inputs_of,
    is_written,
    names_time,
    reads_value,
    stated_functions,
)
from hjb_lightning.problem.coefficients import Habit, as_tensor, shaped, with_differences
from hjb_lightning.problem.coordinates import Coordinates
from hjb_lightning.problem.definition import HINTS, Problem
from hjb_lightning.problem.extras import Product, base_of, extended
from hjb_lightning.problem.placement import OnDevice, moved, placed_methods
from hjb_lightning.problem.schedule import at_time, is_on
from hjb_lightning.problem.statement import statement_of
from hjb_lightning.problem.walls import Confine, Exit, Reflect
from hjb_lightning.problem.window import Window
from hjb_lightning.sets import ControlSet, Domain, VaryingBox
from hjb_lightning.support.waits import sent

Reading = Callable[[Tensor], tuple[Tensor, Tensor]]  # V and ∇V, as the solver has them


class Sides(NamedTuple):
    """Which rule holds at each point of the boundary, as bools."""

    exits: Tensor
    reflects: Tensor
    confines: Tensor


class Equation:
    """The coefficients b, σ, f, g and γ in the solver's coordinates, with rewards as costs.

    They take and give `dtype`. The user's methods are called in `problem_dtype`, if that differs.
    `space` is where points are drawn, in float64, and `domain` is its copy for the run's tensors.
    """

    def __init__(
        self,
        problem: Problem,
        dtype: torch.dtype,
        device: torch.device | str = "cpu",
        problem_dtype: torch.dtype | None = None,
        habits: dict[str, Habit] | None = None,
        space: Domain | None = None,
    ) -> None:
        self.dtype, self.problem_dtype = dtype, problem_dtype or dtype
        self.device, self.habits, self.problem = torch.device(device), dict(habits or {}), problem
        self.space, self.statement = space or problem.domain, statement_of(problem)
        names = [*OF_STATE_AND_CONTROL, *stated_functions(problem)]
        self.extras, self.states = self.statement.extras, problem.domain.dim
        self.terms, self.obstacle = self.statement.terms, self.statement.obstacle
        self.interventions = self.statement.interventions
        # The clauses' functions that depend on the control.
        self.steered = {
            name
            for name in self.statement.owners
            if {"u", "w"} & {*inputs_of(problem, name).values()}
        }
        self.recursive = {name for name in names if reads_value(problem, name)}
        self.reads_gradient = any(reads_value(problem, name, ("gradient",)) for name in names)
        self.reading: Reading | None = None  # for those methods: see `recursion`
        ends = "boundary_cost", *self.statement.final_costs
        names += [name for name in ends if is_written(problem, name)]
        self._methods = placed_methods(problem, names, self.problem_dtype, device)
        self.domain: Domain = moved(self.space, dtype, device)
        self.stated_domain: Domain = moved(extended(problem.domain, self.extras), dtype, device)
        self.coordinates = Coordinates.plain(self.space.dim)
        if isinstance(self.domain, Window):
            self.coordinates = self.domain.coordinates
        self.stated_controls = controls_of(problem)  # in float64
        self.controls: ControlSet = moved(self.stated_controls, dtype, device)
        self.controlled = problem.controls is not None and self.statement.policy is None
        self.fixed_discount = None if callable(problem.discount) else float(problem.discount)
        hints = torch.tensor(getattr(problem, HINTS, []), dtype=torch.float64)
        self._hints = hints.view(-1, self.states)
        self.sign = -1.0 if problem.maximize else 1.0

    @property
    def hints(self) -> Tensor:
        """The states in `look_at`, in the solver's coordinates."""
        middle = self.space.frame()[0][self.states :].expand(len(self._hints), -1)
        return self.coordinates.inward(torch.cat([self._hints, middle], dim=1))[:, : self.states]

    def to(
        self,
        dtype: torch.dtype,
        device: torch.device | str = "cpu",
        problem_dtype: torch.dtype | None = None,
    ) -> "Equation":
        problem_dtype = problem_dtype or self.problem_dtype
        return Equation(self.problem, dtype, device, problem_dtype, self.habits, self.space)

    def on(self, space: Domain) -> "Equation":
        given = self.dtype, self.device, self.problem_dtype, self.habits
        return Equation(self.problem, *given, space)

    def reads(self, reading: Reading) -> "Equation":
        twin = copy.copy(self)
        twin.reading = reading
        return twin

    @property
    def plain(self) -> "Equation":
        """With the coefficients as they are stated."""
        return self

    def read(self, x: Tensor) -> Tensor:
        """V and ∇V in the user's terms, side by side, (batch, 1 + d)."""
        assert self.reading
        value, gradient = self.reading(x)
        gradient = gradient / self.coordinates.stretch(x) if self.coordinates.curved else gradient
        return self.sign * torch.cat([value[:, None], gradient[:, : self.states]], dim=1)

    @property
    def enclosed(self) -> bool:
        """Whether exits surround the domain, and so hold V in place, as in the paper."""
        plain = self.statement.only_exits and not isinstance(self.space, Window | Product)
        plain = plain and not (self.obstacle or self.interventions)
        return plain and not self.space.periods().any()

    @property
    def may_drift_off(self) -> bool:
        """Whether a path may go on for good, undiscounted, with a total cost that is finite."""
        ends = self.statement.average or self.statement.final_costs
        return self.fixed_discount is not None and self.fixed_discount <= 0 and not ends

    def has(self, kind: type) -> bool:
        """Whether the boundary has a rule of this kind."""
        return self.has_side(kind) or (kind is Exit and bool(self.extras.horizon))

    def has_side(self, kind: type) -> bool:
        whole = self.space.whole if isinstance(self.space, Window) else self.space
        return base_of(whole).has_walls and any(
            isinstance(one, kind) for one in self.statement.walls
        )

    def _shaped(self, name: str, like: Tensor, *typed: Tensor) -> Tensor:
        result, habit = as_tensor(self._methods[name](*typed), like), self.habits.get(name, Habit())
        return shaped(
            name, result, like[:, : self.states], habit.constant, self.statement.axes(name)
        )

    def evaluate(self, name: str, x: Tensor, *control: Tensor) -> Tensor:
        """The user's function of this name at the solver's points, with a batch axis and slopes."""
        read = [self.read(x)] if name in self.recursive else []
        if control:
            control = self.coordinates.outward_control(x, control[0]), *control[1:]
        return self.evaluate_stated(name, self.stated(x), *control, *read)

    def stated(self, x: Tensor) -> Tensor:
        """The user's points, with their extras, for the solver's."""
        found = self.coordinates.outward(self.domain.wrapped(x))
        if whole := self.statement.whole:
            found = found.index_copy(1, sent(whole, x).long(), found[:, whole].round())
        return found

    def inward_vector(self, x: Tensor, vector: Tensor) -> Tensor:
        """A direction of the user's state at the solver's points, in the solver's coordinates."""
        vector = self._padded(vector)
        return vector / self.coordinates.stretch(x) if self.coordinates.curved else vector

    def is_written(self, name: str) -> bool:
        return name in self._methods

    def _typed(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(
            one.to(self.problem_dtype) if one.is_floating_point() else one for one in inputs
        )

    def evaluate_stated(self, name: str, stated: Tensor, *control: Tensor) -> Tensor:
        """The same at the user's own points."""
        habit, plain = self.habits.get(name, Habit()), partial(self._shaped, name, stated)
        typed = self._typed(stated, *control)
        if not habit.opaque:
            return plain(*typed)
        projections = self.stated_domain.project, self.controls.project
        return with_differences(plain, typed, habit.opaque, projections)

    def at_time(self, x: Tensor, t: Tensor | float) -> Tensor:
        """The same points at another time."""
        return at_time(x, self.states, t)

    def as_stated(
        self, x: Tensor, u: Tensor, walls: Tensor, only_timed: bool = False
    ) -> dict[str, Tensor]:
        """Each of the problem's functions, or those that vary in time, at the user's own points."""
        found = {}
        for name in self._methods:
            of_walls = name.startswith("boundary")
            if of_walls and not (len(walls) and name in self.habits):  # it never applies
                continue
            if only_timed and not names_time(self.problem, name):
                continue
            of_state = name in self.statement.final_costs | self.statement.event_functions
            inputs: tuple[Tensor, ...] = (walls,) if of_walls else (x,) if of_state else (x, u)
            if clause := self.statement.owners.get(name):
                inputs = x, *clause.example(x, u)
            if name in self.recursive:
                inputs = x, u, self.read(self.coordinates.inward(x))
            result = self._shaped(name, inputs[0], *self._typed(*inputs))
            found[name] = self.sign * result if name.endswith("cost") else result
        return found

    def _padded(self, by_state: Tensor) -> Tensor:
        """With zeros for the extras."""
        more = self.space.dim - self.states
        return (
            torch.nn.functional.pad(by_state, (0, 0) * (by_state.ndim - 2) + (0, more))
            if more
            else by_state
        )

    def drift(self, x: Tensor, u: Tensor) -> Tensor:
        drift = self._padded(self.evaluate("drift", x, u))
        if self.extras.horizon:
            drift = drift + (torch.arange(x.shape[1], device=x.device) == self.states)
        if not self.coordinates.curved:
            return drift
        ito = variances(self.diffusion(x, u)) / 2 * self.coordinates.side.abs()
        return drift / self.coordinates.stretch(x) - ito

    def diffusion(self, x: Tensor, u: Tensor) -> Tensor:
        """(batch, d) for a diagonal, which a number is too, or (batch, d, d_w)."""
        diffusion = self._padded(self.evaluate("diffusion", x, u))
        if not self.coordinates.curved:
            return diffusion
        stretch = self.coordinates.stretch(x)
        return diffusion / (stretch if diffusion.ndim == 2 else stretch[:, :, None])

    def running_cost(self, x: Tensor, u: Tensor) -> Tensor:
        return self.sign * self.evaluate("running_cost", x, u)

    def discount(self, x: Tensor, u: Tensor) -> Tensor | float:
        """γ: (batch,), or a number if it is the same everywhere."""
        if self.fixed_discount is None:
            return self.evaluate("discount", x, u)
        return self.fixed_discount

    def lowest_discount(self, x: Tensor, u: Tensor) -> Tensor:
        return (x.new_zeros(len(x)) + self.discount(x, u)).min()

    @property
    def has_varying_bounds(self) -> bool:
        return self.controlled and isinstance(self.problem.controls, VaryingBox)

    def limiter(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        """Into the bounds of a VaryingBox at x. Beyond them, the coefficients have no slope."""
        if not self.has_varying_bounds:
            return lambda u: u
        stated = self.stated(x).to(self.problem_dtype)
        low, high = (side.to(x) for side in self._bounds(stated))
        return lambda u: u.clamp(low, high)

    @cached_property
    def _bounds(self) -> Callable[[Tensor], Tensor]:
        def on(device: torch.device | str) -> Callable[[Tensor], Tensor]:
            bounds = bounds_of(moved(self.problem, self.problem_dtype, device))
            return lambda x: torch.stack(bounds(x))

        return OnDevice("The VaryingBox's function", on(self.device), on("cpu"))

    def stated_control(self, x: Tensor, u: Tensor) -> Tensor:
        """The user's control, for the solver's."""
        action = action_of(moved(self.problem, self.problem_dtype, "cpu"))
        if action is None:
            u = self.coordinates.outward_control(x, u)
            return u[:, : u.shape[1] - self.statement.opposing]
        given = (part.to("cpu", self.problem_dtype) for part in (self.coordinates.outward(x), u))
        return action(*given).to(u)

    def policy_for(self, action: Action) -> Callable[[Tensor], Tensor]:
        """The solver's control, for one that is stated at the user's points on the CPU."""

        def policy(x: Tensor) -> Tensor:
            stated = self.coordinates.outward(x).cpu()
            u = self.controls.project(action(stated, stated).to(x))
            return self.coordinates.inward_control(x, u)

        return policy

    def obstacle_height(self, x: Tensor) -> Tensor:
        """ψ, (batch,)."""
        assert self.obstacle
        return self.obstacle.height(self, x)

    def after_events(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Where the events of each point's time take it, and what they cost, (batch,)."""
        cost = torch.zeros_like(x[:, 0])
        for number, event in enumerate(self.statement.events):
            due = is_on(x[:, self.states], event.dates, self.extras.horizon or 0.0)
            cost = cost + (self.sign * self.evaluate(f"events[{number}].cost", x)).where(due, 0.0)
            if event.to is not None:
                there = torch.cat(
                    [self.evaluate(f"events[{number}].to", x), x[:, self.states :]], 1
                )
                there = self.coordinates.inward(self.stated_domain.project(there))
                x = there.where(due[:, None], x)
        return x, cost

    def terminal_cost(self, x: Tensor) -> Tensor:
        """With any events at the horizon."""
        x, cost = self.after_events(x)
        return cost + self.sign * self.evaluate("terminal_cost", x)

    def killing_rate(self, x: Tensor, u: Tensor) -> Tensor | float:
        """The factor of -V(x) in the equation: the discount, and the rates of the terms."""
        return sum((term.rate(self, x, u) for term in self.terms), self.discount(x, u))

    def boundary_cost(self, x: Tensor) -> Tensor:
        """`exit_cost`, or ψ if that is less: one may stop a moment before the path would end."""
        cost = self.exit_cost(x)
        if not (self.obstacle and len(x)):
            return cost
        return cost.minimum(self.obstacle_height(x)).where(self.obstacle.holds(self, x), cost)

    def beyond(self, stated: Tensor) -> Tensor:
        """g where a jump lands, on or past an exit. Inspection asks for it, if it is needed."""
        if not self.is_written("boundary_cost"):
            return torch.zeros_like(stated[:, 0])
        return self.sign * self.evaluate_stated("boundary_cost", stated)

    def exit_cost(self, x: Tensor) -> Tensor:
        """At the horizon, the terminal cost. It is 0 where the wall does not exit."""
        cost = x.new_zeros(len(x))
        if not len(x):  # users' functions need not handle an empty batch
            return cost
        if "boundary_cost" in self._methods and self.has_side(Exit):
            cost = self.sign * self.evaluate("boundary_cost", x)
            cost = cost if self.statement.only_exits else cost.where(self.sides(x).exits, 0.0)
        return self.terminal_cost(x).where(self.is_over(x), cost) if self.extras.horizon else cost

    def is_over(self, x: Tensor) -> Tensor:
        if not isinstance(self.stated_domain, Product):
            return torch.zeros_like(x[:, 0], dtype=torch.bool)
        return self.stated_domain.is_over(x)

    def rule_masks(self, x: Tensor) -> list[Tensor]:
        """For each rule, the points of the boundary at which it applies."""
        masks, left = [], ~self.is_over(x)
        for number, rule in enumerate(self.statement.walls):
            asked = rule.where is not None and len(x)
            here = left & (self.evaluate(f"boundary[{number}].where", x) != 0) if asked else left
            masks.append(here)
            left = left & ~here
        return masks

    def no_effort(self, x: Tensor) -> Tensor:
        """The control nearest to 0, for each point."""
        return self.controls.project(x.new_zeros(len(x), self.controls.dim))

    def sides(self, x: Tensor) -> Sides:
        over = self.is_over(x)
        found = [over, torch.zeros_like(over), torch.zeros_like(over)]
        for rule, here in zip(self.statement.walls, self.rule_masks(x), strict=True):
            index = [isinstance(rule, kind) for kind in (Exit, Reflect, Confine)].index(True)
            found[index] = found[index] | here
        return Sides(*found)

    def push(self, x: Tensor, normals: Tensor) -> tuple[Tensor, Tensor]:
        """The direction and the cost of reflection, given the outward normals."""
        direction, cost = -normals, torch.zeros_like(x[:, 0])
        for number, here in enumerate(self.rule_masks(x) if len(x) else ()):
            if isinstance(rule := self.statement.walls[number], Reflect):
                price = self.sign * self.evaluate(f"boundary[{number}].cost", x)
                cost = price.where(here, cost)
                if rule.direction is not None:
                    given = self.evaluate(f"boundary[{number}].direction", x)
                    direction = self.inward_vector(x, given).where(here[:, None], direction)
        return direction, cost


def noise(diffusion: Tensor, increments: Tensor) -> Tensor:
    """σξ, (batch, d)."""
    if diffusion.ndim == 2:
        return diffusion * increments
    return (diffusion * increments[:, None, :]).sum(-1)


def variances(diffusion: Tensor) -> Tensor:
    """The diagonal of σσᵀ, (batch, d)."""
    return diffusion.square() if diffusion.ndim == 2 else diffusion.square().sum(-1)


def across(drift: Tensor, diffusion: Tensor, normals: Tensor) -> tuple[Tensor, Tensor]:
    """The variance and the drift along the normals, each (batch,)."""
    along = diffusion * normals if diffusion.ndim == 2 else (normals[:, None] @ diffusion)[:, 0]
    return along.square().sum(-1), (drift * normals).sum(-1)
