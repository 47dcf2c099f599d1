"""Cut the control set into boxes, in each of which the Hamiltonian has one minimum and no jump."""

import math
from collections.abc import Callable
from itertools import pairwise, product

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.hamiltonian import hamiltonian_at, made_up_terms
from hjb_lightning.problem.scales import Scales
from hjb_lightning.sets.extent import FAR, extremes, is_separable, typical_controls

MOST_CELLS = 27  # three controls that are each off, or on in either direction
MOST_JUMPS = 8
OVERLAP = 0.25  # of a piece, so that a cut which is no jump leaves no seam in u
CLEARANCE = 1e-6  # of an axis, kept from a jump, so that rounding cannot cross it

# From a state's index and a control on the axis.
Profile = Callable[[Tensor, Tensor], Tensor]
Piece = tuple[float, float, float, float]  # low, the core's low and high, high


@torch.no_grad()
def control_cells(equation: Equation, scales: Scales, x: Tensor, generator: Generator) -> Tensor:
    """(cells, 4, d_u), as in `Piece`. There are none if one would do, or if too many would be.

    It scans H along each axis, for made-up slopes of V. The cells' cores do not overlap.
    """
    controls, center = equation.controls, scales.control_center.to(x)
    if len(scales.control_cells) or not equation.controlled:  # each choice is a cell already
        return scales.control_cells
    high, low = extremes(controls, center).diagonal(dim1=1, dim2=2)
    reach = 4 * scales.control_size.to(x)
    low = torch.where(low < -FAR / 1e3, center - reach, low)
    high = torch.where(high > FAR / 1e3, center + reach, high)
    inset = 1e-3 * (high - low) * (scales.control_margin > 0)
    states = max(4, 128 // controls.dim)
    x, nodes = x[:states], 257 if controls.dim <= 8 else 33
    others = center.repeat(states, 1)
    if is_separable(controls):
        others = typical_controls(controls, states, x.dtype, generator, scales.control_size)
        if not scales.control_margin:  # a cost of acting may show only where all the rest is off
            others[::2] = controls.project(0 * others[::2])
    hamiltonian = _made_up(equation, scales, x, generator)
    if equation.statement.opposing:  # a saddle is sought, and each player's part is convex
        return x.new_zeros(0, 4, controls.dim)

    found = []
    for axis in range(controls.dim):

        def profile(state: Tensor, level: Tensor, axis: int = axis) -> Tensor:
            u = others[state]
            u[:, axis] = level
            return hamiltonian(state, controls.project(u))

        grid = torch.linspace((low + inset)[axis], (high - inset)[axis], nodes, dtype=x.dtype)
        if grid[0] < 0 < grid[-1]:
            grid[1 + grid[1:-1].abs().argmin()] = 0
        found.append(_intervals(profile, grid, states, equation.problem_dtype))
    uneven = sum(any(several for *_, several in axis) for axis in found)
    count = {1: 4, 2: 3}.get(uneven, 2)
    pieces = [_pieces(intervals, count) for intervals in found]
    if not 1 < math.prod(map(len, pieces)) <= MOST_CELLS:
        return x.new_zeros(0, 4, controls.dim)
    return x.new_tensor(list(product(*pieces))).mT


def _made_up(equation: Equation, scales: Scales, x: Tensor, generator: Generator) -> Profile:
    """H at each state, with derivatives of V from a hundredth to ten times the expected."""
    length = scales.length.to(x)
    sizes = scales.value_scale * 10 ** (3 * torch.rand(2, len(x), 1, generator=generator) - 2).to(x)
    slope = sizes[0] / length * torch.randn(x.shape, generator=generator).to(x) / len(length) ** 0.5
    bend, value = sizes[1] / length**2, scales.value_offset + sizes[0, :, 0]
    bend = bend + slope * equation.coordinates.side.abs()  # so V is convex in a price itself too

    read = equation.reading and equation.reading(x)

    def hamiltonian(state: Tensor, u: Tensor) -> Tensor:
        second = bend[state] if scales.controlled_diffusion else None
        rest = made_up_terms(equation, x[state], slope[state], bend[state])(u)
        given = equation.plain.reads(lambda _: (read[0][state], slope[state])) if read else equation
        return hamiltonian_at(given, x[state], u, value[state], slope[state], second, rest)

    return hamiltonian


def _intervals(
    profile: Profile, grid: Tensor, states: int, dtype: torch.dtype
) -> list[tuple[float, float, bool]]:
    """The stretches between jumps, and whether each holds several minima."""
    state = torch.arange(states).repeat_interleave(len(grid))
    costs = profile(state, grid.repeat(states)).view(states, -1).nan_to_num(0.0, 0.0, 0.0)
    rounding = 100 * torch.finfo(dtype).eps * costs.abs().amax(-1, keepdim=True)
    noise = rounding + 1e-4 * (costs.amax(-1, keepdim=True) - costs.amin(-1, keepdim=True))
    ends = [grid[0].item(), *_jumps(profile, grid, costs, noise), grid[-1].item()]
    intervals = []
    for low, high in zip(ends[::2], ends[1::2], strict=True):
        inner = costs[:, (grid >= low) & (grid <= high)]
        rim = torch.maximum(inner.cummin(-1).values, inner.flip(-1).cummin(-1).values.flip(-1))
        intervals.append((low, high, bool((inner > rim + noise).any())))
    return intervals


def _jumps(profile: Profile, grid: Tensor, costs: Tensor, noise: Tensor) -> list[float]:
    """A control just below and one just above each jump, in order."""
    changes = costs.diff()
    around = torch.cat([changes[:, 2:3], changes, changes[:, -3:-2]], dim=1)
    surprise = (changes - (around[:, :-2] + around[:, 2:]) / 2).abs() / noise
    worst, state = surprise.nan_to_num(0.0).max(0)
    index = worst.topk(min(4 * MOST_JUMPS, len(worst))).indices.sort().values
    index = index[worst[index] > 1]
    if not len(index):
        return []
    state, low, high = state[index], grid[index], grid[index + 1]
    below, above, heights = costs[state, index], costs[state, index + 1], []
    for _ in range(14):
        middle = (low + high) / 2
        cost = profile(state, middle)
        left = (cost - below).abs() > (above - cost).abs()
        low, below = torch.where(left, low, middle), torch.where(left, below, cost)
        high, above = torch.where(left, middle, high), torch.where(left, cost, above)
        heights.append((above - below).abs())
    # A steep slope shrinks with the gap, and a jump does not.
    real = (heights[-1] > noise[state, 0]) & (heights[-1] > 0.7 * heights[-4])
    if real.sum() > MOST_JUMPS:
        return []
    # 0 and the set's edges are exact in every float type, and are often the very best control.
    sides = torch.stack([low, high], dim=1)[real]
    exact = (sides == 0) | (sides == grid[0]) | (sides == grid[-1])
    away = CLEARANCE * (grid[-1] - grid[0]) * grid.new_tensor([-1, 1])
    ends = (sides + away * ~exact).flatten()
    return ends.cummax(0).values.tolist()


def _pieces(intervals: list[tuple[float, float, bool]], count: int) -> list[Piece]:
    pieces = []
    for low, high, several in intervals:
        cuts = torch.linspace(low, high, count + 1 if several else 2, dtype=torch.float64).tolist()
        for start, stop in pairwise(cuts):
            spare = OVERLAP * (stop - start)
            pieces.append([max(low, start - spare), start, stop, min(high, stop + spare)])
    # The outer ends are left to the set itself.
    pieces[0][:2], pieces[-1][2:] = [-math.inf] * 2, [math.inf] * 2
    return [(low, start, stop, high) for low, start, stop, high in pieces]
