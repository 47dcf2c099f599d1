"""The corners in which a box's exits meet, in three or more states."""

import numpy as np
import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from hjb_lightning.problem.enrichments.enrichment import Enrichment
from hjb_lightning.problem.equation import Equation, variances
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import Window, sample_walls, sample_wanted
from hjb_lightning.sets import Domain
from hjb_lightning.sets.domain import corners
from hjb_lightning.sets.draws import uniform

STATES = range(3, 33)  # in fewer, placed units resolve a corner; more are untried
# Each input's discount beyond the problem's own, over the rate of diffusing to the nearest exit.
RATES = 0, 4, 20, 100, 500, 2500
THINNEST = 0.008  # of the usual depth, over the states: the layer at the first time
FADED, DOUBLINGS = 1e-5, 40  # the times end where so little is left of a path, or after so many
NODES, STRIDE = 321, 8  # on each axis, and for each tanh
OUTSIDE = 3  # more tanh beyond each end, without which S″ would ring there
SLOPE = 0.35  # of a tanh, times the gap to the next. A steeper one ripples


class Corners(Enrichment):
    """φ = ∫ exp(-λt) Πᵢ Sᵢ(xᵢ, t) dt at several λ, if Sᵢ is the chance that state i lasts until t.

    If the states moved independently, φ would be the discounted time until the exit. Sums of units
    make such products poorly. Each Sᵢ solves ∂ₜS = ½σᵢ²S″ + bᵢS′ on its own axis, with the other
    states and the control at their centers.

    The table is (states + 1, units, 2 + times). A state's sheet has each tanh's slope and offset
    by z, and its coefficients. The last has each φ's weights of the times, in the same columns.
    """

    field = "survival"

    def find(self, equation: Equation, scales: Scales) -> Tensor:
        space, states, none = equation.space, equation.states, scales.center.new_zeros(0, 0, 2)
        ends_inside = scales.timed or equation.obstacle or equation.interventions
        if ends_inside or states not in STATES or space.periods().any() or len(scales.whole):
            return none
        if (exits := _level_exits(equation, scales)).any(0).sum() < STATES.start:
            return none
        seen, whole = corners(space), space.whole if isinstance(space, Window) else space
        # A window's edge is no wall, so the axis goes on beyond it.
        ends = seen.lerp(seen.flip(0), -1.0).clamp(*corners(whole))[:, :states]
        usual = sample_wanted(space, 256, Generator().manual_seed(0)).mean(0)[:states]
        depths = (usual - ends).abs().maximum(1e-2 * (ends[1] - ends[0]))
        nodes = torch.stack([*map(_nodes, ends.T, exits.T, THINNEST / states * depths.T)])
        drift, variance = _along_axes(equation, scales, nodes)
        crossing = (depths**2 / variance[:, [0, -1]].T)[exits].min()
        if not crossing < torch.inf:  # the noise vanishes where the other states are central
            return none
        times = (THINNEST / states) ** 2 * crossing * 2 ** torch.arange(DOUBLINGS).to(nodes)
        discount = max(equation.fixed_discount or 0.0, 0.0)
        chances = _chances(times[0] * _generators(nodes, drift, variance, exits), exits)
        best = chances.amax(1).prod(0)
        count = int((best * (-discount * times).exp() > FADED).sum()) + 1
        weights = _quadrature(times[:count], discount + times.new_tensor(RATES) / crossing)
        z = (nodes - scales.center[:states, None]) / scales.length[:states, None]
        table = pad(_fitted(z, chances[:, :, :count]), (0, 0, 0, 0, 0, 1))
        table[-1, : len(RATES), 2:] = weights / (weights @ best[:count])[:, None]
        return table

    def gathered(self, domain: Domain, scales: Scales, x: Tensor, generator: Generator) -> Tensor:
        """In a tenth of them, one state is spread as its nodes are. V could else jump at a wall."""
        if not len(scales.survival):
            return x
        units = scales.survival[:-1, OUTSIDE : -OUTSIDE - 1]
        places = -units[:, :, 1] / units[:, :, 0]
        lot, share = uniform(2, len(x), generator=generator)
        axes = torch.randint(len(places), (len(x),), generator=generator)
        first = torch.randint(places.shape[1] - 1, (len(x),), generator=generator)
        z = places[axes, first].lerp(places[axes, first + 1], share)
        near = x.scatter(1, axes[:, None], (scales.center[axes] + z * scales.length[axes])[:, None])
        fits = domain.contains(near) & (near == near.clamp(*corners(domain))).all(-1)
        return near.where(((lot < 1 / 10) & fits)[:, None], x)


def _level_exits(equation: Equation, scales: Scales) -> Tensor:
    """Whether each low and high face is a noisy exit along which g is constant, (2, states).

    Then V bends in the corners. Where g bends instead, V may well be smooth, and φ only in the way.
    """
    x = sample_walls(equation.space, 2048, Generator().manual_seed(0))
    if not len(x):
        return torch.zeros(2, equation.states, dtype=torch.bool)
    x[:, equation.states :] = x[0, equation.states :].clone()  # g may vary with the parameters
    on = (x - corners(equation.space)[:, None]).abs() < 1e-6 * scales.length
    noise = variances(equation.diffusion(x, scales.control_center.expand(len(x), -1)))
    leaves = equation.sides(x).exits[:, None] & (noise > 1e-4 * scales.rate * scales.length**2)
    g = equation.boundary_cost(x)[:, None]
    level = g == g.where(on, torch.nan).nanmedian(1, keepdim=True).values
    return ((on & leaves & level).sum(1) > on.sum(1) / 2)[:, : equation.states]


def _nodes(ends: Tensor, exits: Tensor, layers: Tensor) -> Tensor:
    """Of one axis. Toward an exit their gaps shrink with the depth, down to its layer's."""
    shares = torch.linspace(-16, 16, 16 * NODES).to(ends).sigmoid()
    x = ends[0].lerp(ends[1], (shares - shares[0]) / (shares[-1] - shares[0]))
    low, high = exits[:, None] * ((x - ends[:, None]).abs() / layers[:, None]).log1p()
    count = (low - high + 4 * shares).numpy()
    return torch.from_numpy(np.interp(np.linspace(count[0], count[-1], NODES), count, x.numpy()))


def _along_axes(equation: Equation, scales: Scales, nodes: Tensor) -> tuple[Tensor, Tensor]:
    """Each state's own drift and variance at its nodes, (states, nodes)."""
    axes, x = torch.arange(len(nodes)), scales.center.repeat(*nodes.shape, 1)
    x[axes, :, axes] = nodes
    if scales.regimes:
        x[:, :, -1] = 0
    x = x.flatten(0, 1)
    u = scales.control_center.expand(len(x), -1)
    drift, variance = (
        part.unflatten(0, nodes.shape)[axes, :, axes].nan_to_num(0.0, 0.0, 0.0)
        for part in (equation.drift(x, u), variances(equation.diffusion(x, u)))
    )
    return drift, variance


def _generators(x: Tensor, drift: Tensor, variance: Tensor, exits: Tensor) -> Tensor:
    """Of Markov chains on the nodes, (states, nodes, nodes). An end that is no exit reflects."""
    gaps = pad(x.diff(), (1, 1), mode="replicate")
    behind, ahead = gaps[:, :-1], gaps[:, 1:]
    variance = variance.maximum(drift.abs() * behind.maximum(ahead))  # so that no rate is negative
    down = (variance - drift * ahead) / behind / (behind + ahead)
    up = (variance + drift * behind) / ahead / (behind + ahead)
    up[:, 0], down[:, -1] = (up + down)[:, 0] * ~exits[0], (up + down)[:, -1] * ~exits[1]
    moves = up[:, :-1].diag_embed(1) + down[:, 1:].diag_embed(-1)
    return moves - moves.sum(-1).diag_embed()


def _chances(first_step: Tensor, exits: Tensor) -> Tensor:
    """S at times that double, (states, nodes, times), by squaring the transition matrices."""
    alive, found = torch.ones_like(first_step[:, :, :1]), []
    alive[:, [0, -1], 0] = (~exits.T).to(alive)
    transitions = torch.linalg.matrix_exp(first_step)
    for _ in range(DOUBLINGS):
        found.append(transitions @ alive)
        transitions = transitions.where(transitions > 1e-100, 0.0)  # subnormal numbers are slow
        transitions = transitions @ transitions
    return torch.cat(found, dim=-1)


def _quadrature(times: Tensor, rates: Tensor) -> Tensor:
    """Of ∫ exp(-λt) · dt, by the trapezoid rule in ln t, (rates, times), but for a factor."""
    weights = times * (-rates[:, None] * times).exp()
    weights[:, 0] *= 2  # for all earlier times
    return weights


def _fitted(z: Tensor, chances: Tensor) -> Tensor:
    """The states' sheets, by least squares. A last tanh is constant."""
    places, steps = z[:, ::STRIDE], torch.arange(1, OUTSIDE + 1)
    first, last = places.diff()[:, [0, -1]].T[:, :, None]
    places = torch.cat(
        [places[:, :1] - first * steps.flip(0), places, places[:, -1:] + last * steps], 1
    )
    slopes = SLOPE / torch.gradient(places, dim=1)[0]
    slopes, offsets = pad(slopes, (0, 1)), pad(-slopes * places, (0, 1), value=1.0)
    basis = (z[:, :, None] * slopes[:, None] + offsets[:, None]).tanh()
    coefficients = torch.linalg.lstsq(basis, chances, rcond=1e-9, driver="gelsd").solution
    return torch.cat([slopes[:, :, None], offsets[:, :, None], coefficients], dim=-1)
