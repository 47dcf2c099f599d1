"""Long paths under a learned policy, for the check and for simulation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Generator, Tensor

from hjb_lightning.networks.beyond import Extended
from hjb_lightning.networks.bundle import Networks
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.reach import NEAR, comes_to_rest
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.walls import Confine, Exit
from hjb_lightning.problem.window import edges_of, is_unbounded, sample_typical, sample_wanted
from hjb_lightning.sets import Domain
from hjb_lightning.simulate.increments import Normal, Signs
from hjb_lightning.simulate.leaps import Decide, decider
from hjb_lightning.simulate.rollout import Paths, rollout
from hjb_lightning.simulate.scheme import Draw, Scheme
from hjb_lightning.simulate.starts import loosened
from hjb_lightning.simulate.step_rules import EvenStep, ScaledStep
from hjb_lightning.simulate.stepper import Policy

LEG = 25  # steps
USUAL_ENTRIES = 1000  # of σ, up to which they take less of a step than the networks do
USUAL_READS = 12  # the same for further points at which V is read
STRAYS = 0.5  # widths of the window
AT_REST = 2e-3  # of the lengths. A quadratic V is then under 1e-5 of its size
NEGLIGIBLE = 1e-3  # a path counts as finished once its discount factor is below this


@dataclass
class ClosedLoop:
    """A solution's networks beside their problem, all in one dtype."""

    equation: Equation
    scales: Scales
    networks: Networks
    domain: Domain  # in float64, for sampling
    training_step: float
    rule: Policy | None = None  # in place of the learned policy

    @cached_property
    def value(self) -> Extended:
        """V and u wherever paths may go."""
        return Extended(self.networks, edges_of(self.domain))

    @cached_property
    def decide(self) -> Decide | None:
        return decider(self.equation, self.value)

    def acts(self, x: Tensor) -> Tensor:
        """Whether a path stops or intervenes at each point, and so never goes on from there."""
        return self.in_contact(x) | (self.decide(x)[0] >= 0 if self.decide else False)

    @cached_property
    def burden(self) -> float:
        """About how many times dearer than usual a step is. A large σ or jumps make it so."""
        x = self.domain.frame()[0][None].to(self.equation.dtype)
        equation = self.equation
        x, u = equation.domain.project(x), self.scales.control_center[None].to(x)
        reads = sum(term.moves(equation, x)(u).rates.numel() for term in equation.terms)
        return max(1.0, equation.diffusion(x, u).numel() / USUAL_ENTRIES, reads // USUAL_READS)

    def control(self, x: Tensor) -> Tensor:
        """Within the window."""
        return (self.rule or self.networks.admissible_control)(x)

    def policy(self, x: Tensor) -> Tensor:
        if self.rule:
            return self.rule(x)
        return self.value.control(x) if self.equation.controlled else torch.zeros_like(x[:, :1])

    def lost(self, x: Tensor, strays: float = STRAYS) -> Tensor:
        """Whether each point is so far beyond the window that V means nothing there."""
        if not is_unbounded(self.domain):
            return torch.zeros_like(x[:, 0], dtype=torch.bool)
        return ~(self.domain.beyond(x) <= strays)

    def arrived(self, x: Tensor) -> Tensor:
        """With no discount, whether each point is so near a rest that no more is paid.

        That is a regulator's, or a wall that paths near ever more slowly.
        """
        equation, rest, length = self.equation, self.scales.rest, self.scales.length
        found = torch.zeros_like(x[:, 0], dtype=torch.bool)
        if len(rest) and not (equation.fixed_discount or self.scales.timed):
            return ((x - rest) / length).norm(dim=-1) < AT_REST
        if equation.may_drift_off and equation.has_side(Exit):
            near = equation.domain.signed_distance(x) > -NEAR * length.min()
            if not near.any():
                return found
            walls = equation.domain.snap_to_boundary(x[near])
            rests = comes_to_rest(equation, self.scales, self.policy, walls)
            left = self.value(x[near]).abs() + equation.boundary_cost(walls).abs()
            found[near] = rests & (left < NEGLIGIBLE * self.scales.value_scale)
        return found

    def in_contact(self, x: Tensor) -> Tensor:
        """Whether a path ends at each point, since V meets an obstacle there."""
        if not self.equation.obstacle:
            return torch.zeros_like(x[:, 0], dtype=torch.bool)
        return self.value.in_contact(x) & self.equation.obstacle.holds(self.equation, x)

    def typical(self, count: int, generator: Generator) -> Tensor:
        """Points where paths from the region spend their discounted time."""
        if not self.networks.scales.on_paths:  # the window's own are as good
            return sample_typical(self.domain, count, generator).to(self.equation.dtype)
        starts = sample_wanted(self.domain, count // 4, generator)
        legs = list(self.legs(starts, ScaledStep.size, 2 * LEG, generator))
        x = torch.cat([leg.x for *_, leg in legs])
        time = torch.cat(
            [first[leg.slot % len(first)] * leg.discount * leg.duration for *_, first, leg in legs]
        )
        return x[
            torch.multinomial(time.where(~self.lost(x), 0.0), count, True, generator=generator)
        ]

    def legs(
        self,
        starts: Tensor,
        step: float | Callable[[], float],
        max_steps: int,
        generator: Generator,
        negligible: float = NEGLIGIBLE,
        strays: float = STRAYS,
        ends: Policy | None = None,
        common_noise: bool = False,
    ) -> Iterator[tuple[Tensor, Tensor, Tensor, Paths]]:
        """Consecutive rollouts, each with its paths' indices, times and discounts so far.

        With `common_noise`, a path's increments and times depend neither on its policy nor on
        which of the others have ended. A `step` that is a function is asked before each leg.
        """
        if not self.equation.statement.only_exits:
            starts = loosened(self.domain, starts.double(), generator)
        x, index = starts.to(self.equation.dtype), torch.arange(len(starts))
        time, discount = x.new_zeros(len(x)), x.new_ones(len(x))
        rule = EvenStep if common_noise else ScaledStep
        # Steps of one size keep to a lattice, which could miss a thin residual or dwell on it.
        # Exits and state constraints count on that size.
        bounded = self.equation.has_side(Exit) or self.equation.has_side(Confine)
        whole = Scheme(len(x), LEG, increments=Signs() if bounded else Normal())
        for taken in range(0, max_steps, LEG):
            size = step() if callable(step) else step
            scheme = replace(whole, steps=min(LEG, max_steps - taken), step_rule=rule(size))
            if common_noise:
                _, *every = whole.draw_from(starts, self.scales.noise_dim, generator)
                draw = Draw(x, *(part[: scheme.steps, index] for part in every))
            else:
                draw = scheme.draw_from(x, self.scales.noise_dim, generator)
            draw = draw.to(x.dtype, x.device)
            with torch.no_grad():
                paths = rollout(
                    self.equation, self.scales, self.policy, scheme, draw, False, ends, self.decide
                )
            yield index, time, discount, paths
            time, discount = time + paths.end_time, discount * paths.end_discount
            going = ~paths.exited & (discount >= negligible) & ~self.lost(paths.end, strays)
            going &= ~self.arrived(paths.end)
            x, index, time, discount = (part[going] for part in (paths.end, index, time, discount))
            if len(x) == 0:
                return
