"""The solver's view of a problem: a minimisation, on one device, with no exact solution."""

from typing import NamedTuple

import torch
from torch import Tensor

from hjb_lightning.problem.coefficients import (
    OF_STATE_AND_CONTROL,
    Habit,
    as_tensor,
    controls_of,
    is_written,
    shaped,
    wall_functions,
    with_differences,
)
from hjb_lightning.problem.coordinates import Coordinates
from hjb_lightning.problem.definition import HINTS, Problem
from hjb_lightning.problem.placement import moved, placed_methods
from hjb_lightning.problem.statement import statement_of
from hjb_lightning.problem.walls import Confine, Exit, Reflect
from hjb_lightning.problem.window import Window
from hjb_lightning.sets import ControlSet, Domain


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
        self.device, self.habits, self._original = torch.device(device), dict(habits or {}), problem
        self.space, self.statement = space or problem.domain, statement_of(problem)
        names = [*OF_STATE_AND_CONTROL, *wall_functions(problem)]
        names += ["boundary_cost"] * is_written(problem, "boundary_cost")
        self._methods = placed_methods(problem, names, self.problem_dtype, device)
        self.domain: Domain = moved(self.space, dtype, device)
        self.stated_domain: Domain = moved(problem.domain, dtype, device) if space else self.domain
        self.coordinates = Coordinates.plain(problem.domain.dim)
        if isinstance(self.domain, Window):
            self.coordinates = self.domain.coordinates
        self.stated_controls = controls_of(problem)  # in float64
        self.controls: ControlSet = moved(self.stated_controls, dtype, device)
        self.controlled = problem.controls is not None
        self.fixed_discount = None if callable(problem.discount) else float(problem.discount)
        hints = torch.tensor(getattr(problem, HINTS, []), dtype=torch.float64)
        self._hints = hints.view(-1, problem.domain.dim)
        self.sign = -1.0 if problem.maximize else 1.0

    @property
    def hints(self) -> Tensor:
        return self.coordinates.inward(self._hints)

    def to(
        self,
        dtype: torch.dtype,
        device: torch.device | str = "cpu",
        problem_dtype: torch.dtype | None = None,
    ) -> "Equation":
        problem_dtype = problem_dtype or self.problem_dtype
        return Equation(self._original, dtype, device, problem_dtype, self.habits, self.space)

    def on(self, space: Domain) -> "Equation":
        given = self.dtype, self.device, self.problem_dtype, self.habits
        return Equation(self._original, *given, space)

    @property
    def enclosed(self) -> bool:
        """Whether exits surround the domain, and so hold V in place, as in the paper."""
        plain = self.statement.only_exits and not isinstance(self.space, Window)
        return plain and not self.space.periods().any()

    def has(self, kind: type) -> bool:
        """Whether the boundary has a rule of this kind."""
        whole = self.space.whole if isinstance(self.space, Window) else self.space
        return whole.has_walls and any(isinstance(one, kind) for one in self.statement.walls)

    def _evaluate(self, name: str, x: Tensor, *control: Tensor) -> Tensor:
        habit = self.habits.get(name, Habit())

        def plain(*typed: Tensor) -> Tensor:
            return shaped(name, as_tensor(self._methods[name](*typed), x), x, habit.constant)

        stated = self.coordinates.outward(self.domain.wrapped(x))
        typed = tuple(part.to(self.problem_dtype) for part in (stated, *control))
        if not habit.opaque:
            return plain(*typed)
        projections = self.stated_domain.project, self.controls.project
        return with_differences(plain, typed, habit.opaque, projections)

    def drift(self, x: Tensor, u: Tensor) -> Tensor:
        drift = self._evaluate("drift", x, u)
        if not self.coordinates.curved:
            return drift
        ito = variances(self.diffusion(x, u)) / 2 * self.coordinates.side.abs()
        return drift / self.coordinates.stretch(x) - ito

    def diffusion(self, x: Tensor, u: Tensor) -> Tensor:
        """(batch, d) for a diagonal, which a number is too, or (batch, d, d_w)."""
        diffusion = self._evaluate("diffusion", x, u)
        if not self.coordinates.curved:
            return diffusion
        stretch = self.coordinates.stretch(x)
        return diffusion / (stretch if diffusion.ndim == 2 else stretch[:, :, None])

    def running_cost(self, x: Tensor, u: Tensor) -> Tensor:
        return self.sign * self._evaluate("running_cost", x, u)

    def discount(self, x: Tensor, u: Tensor) -> Tensor | float:
        """γ: (batch,), or a number if it is the same everywhere."""
        if self.fixed_discount is None:
            return self._evaluate("discount", x, u)
        return self.fixed_discount

    def boundary_cost(self, x: Tensor) -> Tensor:
        """0 where the wall does not exit."""
        # Users' functions need not handle an empty batch.
        if len(x) == 0 or "boundary_cost" not in self._methods or not self.has(Exit):
            return x.new_zeros(len(x))
        cost = self.sign * self._evaluate("boundary_cost", x)
        return cost if self.statement.only_exits else cost.where(self.sides(x).exits, 0.0)

    def rule_masks(self, x: Tensor) -> list[Tensor]:
        """For each rule, the points of the boundary at which it applies."""
        masks, left = [], torch.ones_like(x[:, 0], dtype=torch.bool)
        for number, rule in enumerate(self.statement.walls):
            asked = rule.where is not None and len(x)
            here = left & (self._evaluate(f"boundary[{number}].where", x) != 0) if asked else left
            masks.append(here)
            left = left & ~here
        return masks

    def sides(self, x: Tensor) -> Sides:
        found = [torch.zeros_like(x[:, 0], dtype=torch.bool)] * 3
        for rule, here in zip(self.statement.walls, self.rule_masks(x), strict=True):
            index = [isinstance(rule, kind) for kind in (Exit, Reflect, Confine)].index(True)
            found[index] = found[index] | here
        return Sides(*found)

    def push(self, x: Tensor, normals: Tensor) -> tuple[Tensor, Tensor]:
        """The direction and the cost of reflection, given the outward normals."""
        direction, cost = -normals, torch.zeros_like(x[:, 0])
        for number, here in enumerate(self.rule_masks(x) if len(x) else ()):
            if isinstance(rule := self.statement.walls[number], Reflect):
                price = self.sign * self._evaluate(f"boundary[{number}].cost", x)
                cost = price.where(here, cost)
                if rule.direction is not None:
                    given = self._evaluate(f"boundary[{number}].direction", x)
                    given = (
                        given / self.coordinates.stretch(x) if self.coordinates.curved else given
                    )
                    direction = given.where(here[:, None], direction)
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
