"""The long-run law of the state under a policy, by least squares.

It is the measure that gives 𝓛h the mean 0 for every test function h. Take points from a known
density q, and fit h so that 𝓛h is as near to 1 as can be. The misfit r = 1 - 𝓛h is then orthogonal
to every 𝓛φ of the basis, so r·q is the law, up to a factor. The mean of any f under these weights
is the average cost that least squares would find for f, with no further solve.
"""

import copy
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.quasirandom import SobolEngine

from hjb_lightning.networks.reads import Reads
from hjb_lightning.networks.timed import TimedNetwork
from hjb_lightning.networks.value import ValueNetwork
from hjb_lightning.problem.equation import variances
from hjb_lightning.problem.window import is_unbounded, sample_walls
from hjb_lightning.sets.domain import corners
from hjb_lightning.simulate.closed_loop import ClosedLoop
from hjb_lightning.simulate.leaps import intervened
from hjb_lightning.solvers.least_squares import stencils
from hjb_lightning.solvers.least_squares.stencils import Stencil
from hjb_lightning.solvers.ranks import Ranks
from hjb_lightning.solvers.sweeps.candidates import candidates
from hjb_lightning.solvers.sweeps.implicit import Level
from hjb_lightning.solvers.sweeps.system import System

POINTS = 8192, 16384  # in one state, and in more
UNITS = 160, 480  # likewise, in each of two rounds; the second's go where the first finds mass
KNOTS = 8193  # of q's table on each axis
RIDGE = 1e-13, 1e-10
WALL_WEIGHT = 10.0  # of all the walls' rows, against all those inside
MOST_AT_EDGES = 2e-3  # of the mass, in the window's outer twentieth
MOST_FOR_DENSITY = 3  # states. In more the basis holds means well, but not the density itself
LEAST_MISFIT = 1e-4  # the mean of r, which is 0 if paths end


class Law:
    """`fixed` are the parameters' values. Points are the solver's, in float64."""

    def __init__(self, loop: ClosedLoop, fixed: Tensor) -> None:
        self.loop, self.equation, self.fixed = loop, loop.equation, fixed
        equation, many = self.equation, int(self.equation.states > 1)
        features = copy.deepcopy(loop.networks.value.features).double()
        self.network = TimedNetwork(features.dim, features.size, -1, loop.scales.regimes, False)
        self.network.read[features.dim - loop.scales.regimes : features.dim] = 0
        self.value = ValueNetwork(features, self.network.double(), 0.0, 1.0)
        self.tables = [self._table(axis) for axis in range(equation.states)]
        drawn = self._drawn(POINTS[many])
        inside = drawn[equation.domain.contains(drawn)]
        acts = loop.acts(inside)
        inside, acting = inside[~acts], inside[acts]
        own, reads, weight = self._rows(inside, self._walls(inside), acting)
        operator = self.value.operator(*own[1:-1]).scaled(weight)
        reads, self.x = self.value.on_inputs(reads.scaled(weight)), own.x
        targets = weight * own.mass * loop.scales.rate
        misfits, generator = targets, torch.Generator().manual_seed(0)
        for _ in range(2):
            given = (
                operator.inputs,
                misfits * own.mass,
                torch.randn(operator.inputs.shape, generator=generator).double(),
            )
            units, sizes = candidates(self.network, *given, UNITS[many], generator)
            self.network.units = torch.cat([self.network.units, units])
            self.network.sizes = torch.cat([self.network.sizes, sizes])
            system = System(self.network, operator, reads, Ranks(), RIDGE[many])
            self.network.pinned, misfits = system.solve(targets)
        self.weights = misfits * targets
        total = self.weights.sum()
        self.weights, self.factor = self.weights / total, len(drawn) / total
        self._require_sound(total / len(inside))

    def _table(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """q along an axis. It gathers at walls, where a law may be singular, and where paths go."""
        space, scales = self.equation.space, self.loop.scales
        low, high = corners(space)[:, axis].tolist()
        if axis in self.equation.statement.whole:
            x = np.linspace(np.ceil(low) - 0.499, np.floor(high) + 0.499, KNOTS)
            return x, np.full(KNOTS, 1 / (x[-1] - x[0]))
        x, shares = np.linspace(low, high, KNOTS), np.linspace(0, 1, KNOTS)
        odds = np.ones(KNOTS)
        if is_unbounded(space) and space.edges[:, axis].isfinite().any():
            # Student's law, whose tails must thin with the states, or most points would be far out.
            scores = (x - scales.center[axis].item()) / space.reach[1:-1, axis].std().item() / 1.3
            freedom = 4 * self.equation.states
            odds = (1 + scores**2 / freedom) ** (-(freedom + 1) / 2)
        if self.equation.states <= 2 and not space.periods()[axis]:
            odds = odds / np.sqrt((shares + 0.01) * (1.01 - shares))
        return x, odds / odds.mean() / (high - low)

    def _drawn(self, count: int) -> Tensor:
        """Evenly spread by q, and the same in each regime."""
        sheets, shares = (
            self.loop.scales.sheets,
            SobolEngine(len(self.tables)).draw(count, dtype=torch.float64),
        )
        columns = []
        for (x, odds), share in zip(self.tables, (shares + 0.5 / count).T.numpy(), strict=True):
            below = np.concatenate([[0], (odds[1:] + odds[:-1]).cumsum()])
            columns.append(np.interp(share, below / below[-1], x))
        states = self.equation.space.project(
            self.with_extras(torch.tensor(np.stack(columns, 1)), 0)
        )
        return torch.cat(
            [self.with_extras(states[:, : len(columns)], regime) for regime in range(sheets)]
        )

    def with_extras(self, states: Tensor, regime: Tensor | int) -> Tensor:
        regimes = [regime + 0 * states[:, :1]] if self.loop.scales.regimes else []
        return torch.cat([states, self.fixed.expand(len(states), -1), *regimes], dim=1)

    def _walls(self, inside: Tensor) -> Tensor:
        count, sheets = (
            (16 if self.equation.states == 1 else len(inside) // 8),
            self.loop.scales.sheets,
        )
        states = sample_walls(self.equation.space, count, torch.Generator().manual_seed(0))
        states = states[:, : self.equation.states]
        if len(states):  # the ends of a range of whole numbers are states like any other
            whole, ends = self.equation.statement.whole, corners(self.equation.space)[:, None]
            states = states[~(states[:, whole] == ends[:, :, whole]).any(0).any(-1)].unique(dim=0)
        return torch.cat([self.with_extras(states, regime) for regime in range(sheets)])

    def _inside(self, x: Tensor) -> tuple[Stencil, Reads]:
        """𝓛h. A jump leads on through any intervention."""
        equation, zero, u = self.equation, torch.zeros_like(x[:, 0]), self.loop.policy(x)
        leaving = zero + equation.killing_rate(x, u) - equation.discount(x, u)
        own = Stencil(zero, x, equation.drift(x, u), equation.diffusion(x, u), leaving, zero + 1, u)
        return own, self._of_terms(own)

    def _of_terms(self, own: Stencil) -> Reads:
        reads = stencils.of_terms(self.equation, Level(self.value), own)
        return reads._replace(points=self._after(reads.points))

    def _after(self, x: Tensor) -> Tensor:
        decide = self.loop.decide
        return intervened(self.equation, self.loop.scales, decide, x)[0] if decide and len(x) else x

    def _rows(self, inside: Tensor, walls: Tensor, acting: Tensor) -> tuple[Stencil, Reads, Tensor]:
        """With their weights. A confining wall's are the equation's, and carry the atoms."""
        equation, scales, (own, reads) = self.equation, self.loop.scales, self._inside(inside)
        acts = self.loop.acts(walls) if len(walls) else torch.zeros(0, dtype=torch.bool)
        given = Level(self.value), self.loop.policy, walls[~acts], own.diffusion
        outer, holds = stencils.on_walls(equation, scales, *given)
        if (holds & equation.sides(outer.x).exits).any():
            raise ValueError("The state has no long run, since its paths exit. Use simulate.")
        if len(outer.x):
            discount = outer.mass * equation.discount(outer.x, outer.u)
            outer = outer._replace(decay=outer.decay - discount)
            reads = reads.joined(self._of_terms(outer).shifted(len(inside)))
        # Where one intervenes h must not change. Paths get no further than the border of that.
        border = torch.cat([walls[acts], self._border(inside, acting)])
        there, zero = self._after(border), torch.zeros_like(border[:, 0])
        rates = (1 / ((there - border) / scales.length).norm(dim=-1)).clamp(min=1).nan_to_num(0, 0)
        still = own.diffusion.new_zeros(len(border), *own.diffusion.shape[1:])
        moved = Stencil(
            zero, border, 0 * border, still, rates, zero, own.u[:1].expand(len(zero), -1)
        )
        reads = reads.joined(
            Reads.of(there[:, None], rates[:, None]).shifted(len(inside) + len(outer.x))
        )
        outer = stencils.joined([outer, moved, self._edges(own)])
        weight = torch.full_like(
            outer.mass, WALL_WEIGHT * (len(inside) / max(len(outer.x), 1)) ** 0.5
        )
        weight[: len(holds)] *= holds
        own, weight = stencils.joined([own, outer]), torch.cat([own.mass, weight])
        return own, reads, weight.where(own.mass == 0, weight / scales.rate)

    def _border(self, inside: Tensor, acting: Tensor) -> Tensor:
        """Points just within where one intervenes, by bisection toward where one waits."""
        if not len(acting):
            return acting
        length, acting = self.loop.scales.length, acting[:: len(acting) // 512 + 1]
        unit = length / torch.where(torch.arange(len(length)) < self.equation.states, 1, 1e3)
        waiting = inside[torch.cdist(acting / unit, inside / unit).argmin(-1)]
        acting, waiting = (
            part[(acting == waiting)[:, self.equation.states :].all(-1)]
            for part in (acting, waiting)
        )
        way = nn.functional.normalize((acting - waiting) / length) * length
        for _ in range(16 * bool(len(acting))):
            acts = self.loop.acts(middle := (acting + waiting) / 2)[:, None]
            acting, waiting = middle.where(acts, acting), waiting.where(acts, middle)
        return self.equation.domain.project(acting + 1e-3 * way)

    def _edges(self, own: Stencil) -> Stencil:
        """A window's ends reflect any path that gets there, or h could grow to meet 𝓛h = 1."""
        space, count = self.equation.space, 0
        rows = Stencil(*(part[:0] for part in own))
        if not is_unbounded(space):
            return rows
        count = (
            len(space.open_edges)
            * self.loop.scales.sheets
            * (1 if self.equation.states == 1 else 128)
        )
        count = min(count, len(own.x) // 4)
        rows = Stencil(*(part[torch.arange(count) * len(own.x) // count] for part in own))
        side, axis = space.open_edges[torch.arange(count) % len(space.open_edges)].T
        across = nn.functional.one_hot(axis, space.dim).double()
        x = corners(space)[side].where(across > 0, rows.x)
        holds = space.contains(x)
        inner, _ = self._inside(x.where(holds[:, None], rows.x))
        leaving = inner.drift * (2 * side[:, None] - 1) > 0
        crossed = (leaving | (variances(inner.diffusion) > 0)) & holds[:, None]
        way, zero = across * self.loop.scales.length * crossed, 0 * rows.mass
        return Stencil(zero, x, way, 0 * rows.diffusion, zero, zero, rows.u)

    def _require_sound(self, mean_misfit: Tensor) -> None:
        if not mean_misfit > LEAST_MISFIT:
            raise ValueError("The state has no long run, since its paths exit or run off.")
        if is_unbounded(space := self.equation.space):
            beyond = ((self.x < space.edges[0]) | (self.x > space.edges[1])).any(-1)
            if (mass := self.weights[beyond].sum()) > MOST_AT_EDGES * self.equation.states:
                raise ValueError(
                    f"In the long run at least {mass:.1%} of the mass lies beyond where V was "
                    "learned, or paths run off for good. Solve with a region that holds the law."
                )

    def mean(self, function: Callable[[Tensor], Tensor]) -> float:
        """Of a function of the user's points."""
        rows = self.weights != 0
        return (self.weights[rows] @ function(self.equation.stated(self.x[rows]))).item()

    def density(self, y: Tensor) -> Tensor:
        """By the user's states. On an axis of whole numbers, it is their chance."""
        if self.equation.states > MOST_FOR_DENSITY:
            raise ValueError(
                f"A density is found in up to {MOST_FOR_DENSITY} states. In more, use "
                "long_run_mean, or samples from stationary."
            )
        own, reads = self._inside(y)
        operator, network = self.value.operator(*own[1:-1]), self.network
        assert network.pinned is not None
        applied = (network.applied(operator) * network.pinned[network.sheets(operator.inputs)]).sum(
            -1
        )
        applied = self.value.on_inputs(reads).added(applied, lambda inputs: network(inputs)[:, 0])
        found = (
            ~self.loop.acts(y)
            * (1 - applied / self.loop.scales.rate)
            * self.factor
            / self.loop.scales.sheets
        )
        for (x, odds), column in zip(self.tables, y.T.numpy(), strict=False):
            found = found * torch.tensor(np.interp(column, x, odds, left=0, right=0))
        stretch = self.equation.coordinates.stretch(y).abs().prod(-1)
        return found.relu() * self.equation.domain.contains(y) / stretch
