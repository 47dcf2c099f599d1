"""Policy evaluation as least squares: one row for each point, inside and on the boundary."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from hjb_lightning.networks.bundle import Networks
from hjb_lightning.networks.reads import Reads
from hjb_lightning.networks.wide import Operator
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import is_unbounded
from hjb_lightning.simulate.rollout import Paths
from hjb_lightning.solvers.least_squares import stencils, weights
from hjb_lightning.solvers.least_squares.best_response import best_near
from hjb_lightning.solvers.least_squares.complementarity import Complementarity
from hjb_lightning.solvers.least_squares.continuation import Continuation
from hjb_lightning.solvers.least_squares.edges import on_edges
from hjb_lightning.solvers.least_squares.stencils import Stencil
from hjb_lightning.solvers.least_squares.system import ResidualSystem
from hjb_lightning.support.waits import surely


@dataclass
class PolicyEvaluation:
    """Builds the residual system of the present V, for the present policy."""

    equation: Equation
    scales: Scales
    networks: Networks
    boundary_weight: float
    on_paths: bool = False  # whether the points follow the paths, and not a window with edges
    astray: Tensor | None = None  # whether the actor is too far from the best u to stand for it

    def __call__(
        self, paths: Paths, boundary: Tensor, iteration: int, continuation: Continuation
    ) -> ResidualSystem:
        equation, value = self.equation, self.networks.value
        inner = self._inside(paths, continuation)
        outer, holds = stencils.on_walls(
            equation,
            self.scales,
            value,
            self.networks.control,
            with_exits(equation, paths, boundary),
            inner.diffusion,
        )
        rows, own, at_edges = self._assembled(inner, outer, iteration)
        weight = torch.cat([*self._weights(rows, inner, outer, holds), at_edges])
        if continuation.rate:
            rows = self._in_pseudo_time(rows, continuation.rate * own.mass)
        if equation.obstacle or equation.interventions:
            before, system_of = weight[rows.edges :], partial(self._like, rows)
            both = Complementarity(
                equation, self.scales, self.networks, rows, own, weight, system_of
            )
            rows, weight = both.blended(continuation)
            at_edges = at_edges.where(weight[rows.edges :] == before, 1.0)
        return rows.weighted(self._robust(rows, weight, at_edges))

    def _in_pseudo_time(self, rows: ResidualSystem, rates: Tensor) -> ResidualSystem:
        """A step on these rows is an implicit one, of the length 1 / rate."""
        rows = rows._replace(operator=rows.operator._replace(decay=rows.operator.decay + rates))
        if not self.scales.average:
            return rows
        # V counts from its value at one point, or its constant could stand in for ρ.
        value = self.networks.value
        origin = Reads.of(
            rows.x[:1].expand(len(rates), 1, -1), (rates / value.size(rows.x))[:, None]
        )
        return rows._replace(reads=rows.reads.joined(value.on_inputs(origin)))

    def _inside(self, paths: Paths, continuation: Continuation) -> Stencil:
        """The equation at the paths' starts alone, so that all ranks have as many rows."""
        equation, scales, value = self.equation, self.scales, self.networks.value
        along = paths.x, paths.u, paths.drift, paths.diffusion
        x, u, drift, diffusion = (part[: len(paths.end)] for part in along)
        if self.astray is not None and not surely(~self.astray):
            best = best_near(equation, scales, value, self.networks.control, x, u)  # type: ignore[arg-type]
            u = best.where(self.astray, u)
            drift, diffusion = equation.drift(x, u), equation.diffusion(x, u)
        diffusion = continuation.with_viscosity(
            equation, scales, self.networks.control, x, diffusion
        )
        return stencils.inside(equation, value, x, u, drift, diffusion)

    def _assembled(
        self, inner: Stencil, outer: Stencil, iteration: int
    ) -> tuple[ResidualSystem, Stencil, Tensor]:
        """The rows before any weight, their own stencils, and the weights at a window's edges."""
        equation, value, x = self.equation, self.networks.value, inner.x
        own = stencils.joined([inner, outer])
        # With the errors' own draw, its noise would be squared, and would bias V.
        reads, edges, at_edges = stencils.of_terms(equation, value, own, 1), len(own.x), x[:0, 0]
        if is_unbounded(window := equation.domain):
            there, others, at_edges = on_edges(
                equation, value, self.networks.control, window, inner, iteration, self.on_paths
            )
            own = stencils.joined([own, there])
            reads = reads.joined(others.shifted(edges))
        return (
            ResidualSystem(*self._rows(own, reads), len(x), edges, self._magnitude(x)),
            own,
            at_edges,
        )

    def _rows(self, own: Stencil, reads: Reads) -> tuple[Tensor, Tensor, Operator, Reads]:
        """The first fields of a system. Each row is over V's size at its point."""
        value = self.networks.value
        operator, size = value.operator(*own[1:-1]), value.size(own.x)
        errors = own.errors / size / self.scales.value_scale
        return errors, own.x, operator, value.on_inputs(reads.scaled(1 / size))

    def _like(self, rows: ResidualSystem, own: Stencil, reads: Reads) -> ResidualSystem:
        return ResidualSystem(*self._rows(own, reads), *rows[4:])

    def _magnitude(self, x: Tensor) -> Tensor:
        value, few = self.networks.value, x[:: len(x) // 64 + 1]
        some = (value(few) - value.offset) / value.size(few)
        return ((some - self.scales.average * some.mean()).abs().mean() / value.scale).clamp(min=1)

    def _weights(
        self, rows: ResidualSystem, inner: Stencil, outer: Stencil, holds: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Inside and on the walls. They turn each row's error into one of V."""
        balance = (self.boundary_weight * rows.inside / max(len(holds), 1)) ** 0.5
        times = weights.by_time(rows.operator, self.scales)[rows.inside : rows.edges]
        on_walls = holds.to(inner.x) * balance * times.where(outer.mass > 0, 1.0)
        return weights.inside(self.equation, self.scales, rows.operator, inner.x), on_walls

    def _robust(self, rows: ResidualSystem, weight: Tensor, at_edges: Tensor) -> Tensor:
        """The weights, lowered for rows that are far out in a window, or wild."""
        equation, x, inside, edges = self.equation, rows.x, rows.inside, rows.edges
        if is_unbounded(window := equation.domain):
            # At a fixed control, or a poor policy would make its own errors count less.
            costs = equation.running_cost(x, self.scales.control_center.to(x).expand(len(x), -1))
            weight *= weights.nearness(costs / self.networks.value.size(x), self.scales)
            if self.on_paths:
                weight[:edges] *= weights.centrality(x[:edges, : equation.states], inside)
            else:
                weight[:inside] *= weights.by_remoteness(window, x[:inside])
        weight[:edges] *= weights.robust((rows.errors * weight)[:edges], inside)
        if len(at_edges):
            modest = weights.modest(rows.errors * weight, edges, bool(equation.obstacle))
            weight[edges:] *= modest.where(at_edges != 1, 1.0)
        return weight


def with_exits(equation: Equation, paths: Paths, boundary: Tensor) -> Tensor:
    """Exits replace up to half the points. They find a small obstacle, which the others miss."""
    first = (~paths.exited).byte().argsort(stable=True)[: len(boundary) // 2]
    if first.is_cpu:  # on a device, dropping rows would make the host wait
        first = first[paths.exited[first]]
    exits = equation.domain.snap_to_boundary(paths.end[first])
    exits = torch.where(paths.exited[first, None], exits, boundary[: len(first)])
    return torch.cat([exits, boundary[len(first) :]])
