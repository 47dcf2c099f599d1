"""Rewritings of a problem whose answer follows exactly. Its kinks and instabilities remain."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import pad

from benchmarks.fresh.known import At, Known
from benchmarks.fresh.shapes import Map, Shape

# Of x and of columns, (batch, d, m): a map's Jacobian times them, or half its curvature along them.
OfColumns = Callable[[Tensor, Tensor], Tensor]


def _told(known: Known, words: str, **changes) -> Known:
    return replace(known, story=(*known.story, words), **changes)


def product(first: Known, second: Known) -> Known:
    """Two independent problems side by side, so V = V₁ + V₂.

    They share the discount, the horizon and the kind of wall. Only the first may have regimes or
    choices, and it may stop only if the second costs nothing.
    """
    states, controls = first.dim, len(first.controls.low)

    def both(name: str) -> Callable[..., tuple[Tensor, Tensor]]:
        ours, theirs = getattr(first, name), getattr(second, name)

        def call(x: Tensor, *rest) -> tuple[Tensor, Tensor]:
            *u, at = rest
            return (
                ours(x[:, :states], *(one[:, :controls] for one in u), at),
                theirs(
                    x[:, states:],
                    *(one[:, controls:] for one in u),
                    at._replace(regime=0 * at.regime),
                ),
            )

        return call

    drift, diffusion, cost, value, control = map(
        both, ("drift", "diffusion", "cost", "value", "control")
    )

    def blocks(x: Tensor, u: Tensor, at: At) -> Tensor:
        upper, lower = diffusion(x, u, at)
        return torch.cat([pad(upper, (0, lower.shape[2])), pad(lower, (upper.shape[2], 0))], dim=1)

    stop, move = first.stopping_cost, first.move
    return _told(
        first,
        f"beside {second.story[0]}",
        domain=first.domain.beside(second.domain),
        region=first.region.beside(second.region),
        controls=first.controls.beside(second.controls),
        drift=lambda *given: torch.cat(drift(*given), dim=1),
        diffusion=blocks,
        cost=lambda *given: sum(cost(*given)),
        value=lambda *given: sum(value(*given)),
        control=lambda *given: torch.cat(control(*given), dim=1),
        stopping_cost=stop and (lambda x, at: stop(x[:, :states], at)),
        move=move
        and move._replace(
            way=lambda x: pad(move.way(x[:, :states]), (0, second.dim)),
            to=lambda x, z: torch.cat([move.to(x[:, :states], z), x[:, states:]], dim=1),
        ),
        average=None if first.average is None else first.average + (second.average or 0.0),
    )


def dummy_states(known: Known, random: Generator, count: int) -> Known:
    """States that revert to 0, and that nothing depends on. They are as wide as the others."""
    half = float((known.region.high - known.region.low).mean()) / 2
    pull = torch.tensor(random.uniform(0.3, 1.5, count))
    noise = torch.diag(half * torch.tensor(random.uniform(0.3, 0.8, count)))
    idle = Known(
        domain=Shape.cube(count, math.inf if known.walls == "none" else half),
        region=Shape.cube(count, half),
        controls=Shape.cube(0),
        drift=lambda x, u, at: -pull * x,
        diffusion=lambda x, u, at: noise.expand(len(x), -1, -1),
        cost=lambda x, u, at: 0 * x[:, 0],
        value=lambda x, at: 0 * x[:, 0],
        control=lambda x, at: x[:, :0],
        story=(f"{count} dummy states",),
    )
    return product(known, idle)


def potential(known: Known, random: Generator) -> Known:
    """For a bounded W, f gains 𝓛W - γW, and V and all that is paid at the end lose W."""
    x, at = known.somewhere(256, torch.Generator().manual_seed(0))
    height, phase = random.uniform(0.3, 1) * known.value(x, at).std(), random.uniform(0, 2 * np.pi)
    wave = torch.tensor(random.normal(size=known.dim))
    wave *= random.uniform(0.4, 1) / (x @ wave).std()

    def taken(x: Tensor) -> Tensor:
        return height * (x @ wave + phase).sin()

    def cost(x: Tensor, u: Tensor, at: At) -> Tensor:
        moving = known.drift(x, u, at) @ wave * height * (x @ wave + phase).cos()
        fading = (wave @ known.diffusion(x, u, at)).square().sum(-1) / 2 + known.rate(x, at)
        return known.cost(x, u, at) + moving - fading * taken(x)

    stop = known.stopping_cost
    return _told(
        known,
        "a term moved from g to f",
        cost=cost,
        value=lambda x, at: known.value(x, at) - taken(x),
        stopping_cost=stop and (lambda x, at: stop(x, at) - taken(x)),
    )


def _clocked(
    known: Known, speed: Callable[[Tensor, At], Tensor], old: Callable[[At], At], **changes
) -> Known:
    """The old clock runs at `speed`, and shows `old(at)`. That scales the whole equation."""
    stop = known.stopping_cost
    scaled = {
        "drift": lambda x, u, at: speed(x, at)[:, None] * known.drift(x, u, old(at)),
        "diffusion": lambda x, u, at: (
            speed(x, at).sqrt()[:, None, None] * known.diffusion(x, u, old(at))
        ),
        "cost": lambda x, u, at: speed(x, at) * known.cost(x, u, old(at)),
        "value": lambda x, at: known.value(x, old(at)),
        "control": lambda x, at: known.control(x, old(at)),
        "stopping_cost": stop and (lambda x, at: stop(x, old(at))),
        "discount": known.discount and (lambda x, at: speed(x, at) * known.rate(x, old(at))),
    }
    return replace(known, **scaled | changes)


def uneven_clock(known: Known, random: Generator) -> Known:
    """Its speed varies with time if there is a horizon, and else with the state."""
    depth = random.uniform(0.2, 0.6)
    if horizon := known.horizon:
        turn = 2 * math.pi / horizon

        def old(at: At) -> At:
            return at._replace(t=(at.t + depth / turn * (turn * at.t).sin()).clamp(max=horizon))

        clocked = _clocked(known, lambda x, at: 1 + depth * (turn * at.t).cos(), old)
    else:
        wave = torch.tensor(random.normal(size=known.dim)) / known.dim**0.5
        wave *= 2 / (known.region.high - known.region.low)
        clocked = _clocked(known, lambda x, at: 1 + depth * (x @ wave).sin(), lambda at: at)
    return _told(clocked, "an uneven clock")


def other_time_unit(known: Known, speed: float) -> Known:
    changes = {
        "horizon": known.horizon and known.horizon / speed,
        "average": known.average and known.average * speed,
        "rates": None if known.rates is None else known.rates * speed,
    } | ({} if callable(known.discount) else {"discount": known.discount * speed})

    def old(at: At) -> At:  # the horizon maps to itself exactly
        return at._replace(t=at.t / changes["horizon"] * known.horizon) if known.horizon else at

    return _clocked(known, lambda x, at: torch.full_like(at.t, speed), old, **changes)


def other_cost_unit(known: Known, factor: float) -> Known:
    stop = known.stopping_cost
    return replace(
        known,
        cost=lambda *given: factor * known.cost(*given),
        value=lambda *given: factor * known.value(*given),
        stopping_cost=stop and (lambda *given: factor * stop(*given)),
        move=(move := known.move)
        and move._replace(price=factor * move.price, fixed=factor * move.fixed),
        average=known.average and factor * known.average,
    )


def other_control(known: Known, random: Generator, bent: bool) -> Known:
    """u = v √(1 + (av)²), for v = (w - shift) / unit. If it is not bent, only its unit changes."""
    x, at = known.somewhere(256, torch.Generator().manual_seed(0))
    size = known.control(x, at).square().mean(0).sqrt().clamp(min=1e-2)
    bend, unit = bent * random.uniform(0.3, 1) / size, 10 ** random.uniform(-1.5, 1.5)
    shift = bent * unit * size * torch.tensor(random.uniform(-0.5, 0.5, len(size)))

    def old(w: Tensor) -> Tensor:
        v = (w - shift) / unit
        return v * (1 + (bend * v) ** 2).sqrt()

    def new(u: Tensor) -> Tensor:
        v = u * (2 / (1 + (1 + (2 * bend * u) ** 2).sqrt())).sqrt()
        return (shift + unit * v).where(u.isfinite(), u)

    changes = {
        name: lambda x, w, at, function=function: function(x, old(w), at)
        for name, function in vars(known).items()
        if name in ("drift", "diffusion", "cost")
    }
    return replace(
        _told(known, "a bent control") if bent else known,
        controls=known.controls.mapped(new, old, by_axis=True),
        choices=None if known.choices is None else new(known.choices),
        control=lambda x, at: new(known.control(x, at)),
        **changes,
    )


def in_coordinates(
    known: Known, forward: Map, inverse: Map, push: OfColumns, bend: OfColumns | None, by_axis: bool
) -> Known:
    """For y = φ(x), by Itô's formula: b becomes φ'b + ½ Σₖ φ''[σₖ, σₖ], and σ becomes φ'σ."""

    def drift(y: Tensor, u: Tensor, at: At) -> Tensor:
        x = inverse(y)
        pushed = push(x, known.drift(x, u, at)[:, :, None])[:, :, 0]
        return pushed + bend(x, known.diffusion(x, u, at)) if bend else pushed

    def diffusion(y: Tensor, u: Tensor, at: At) -> Tensor:
        return push(x := inverse(y), known.diffusion(x, u, at))

    changes = {
        name: lambda y, *rest, function=function: function(inverse(y), *rest)
        for name, function in vars(known).items()
        if name in ("cost", "value", "control", "discount", "stopping_cost") and callable(function)
    }
    if move := known.move:
        changes["move"] = move._replace(
            way=lambda y: push(x := inverse(y), move.way(x)[:, :, None])[:, :, 0],
            to=lambda y, z: forward(move.to(inverse(y), z)),
        )
    return replace(
        known,
        domain=known.domain.mapped(forward, inverse, by_axis),
        region=known.region.mapped(forward, inverse, by_axis),
        drift=drift,
        diffusion=diffusion,
        **changes,
    )


def _by_axis(known: Known, forward: Map, inverse: Map, first: Map, second: Map | None) -> Known:
    """`first` and `second` are the derivatives of `forward`."""

    def push(x: Tensor, columns: Tensor) -> Tensor:
        return first(x)[:, :, None] * columns

    bend = second and (lambda x, columns: second(x) * columns.square().sum(-1) / 2)
    return in_coordinates(known, forward, inverse, push, bend, by_axis=True)


def stretched(known: Known, random: Generator) -> Known:
    """y = sinh(ax) / a on each axis."""
    a = torch.tensor(random.uniform(0.6, 1.6, known.dim)) / (known.region.high - known.region.low)
    maps = (
        lambda x: (a * x).sinh() / a,
        lambda y: (a * y).asinh() / a,
        lambda x: (a * x).cosh(),
        lambda x: a * (a * x).sinh(),
    )
    return _told(_by_axis(known, *maps), "stretched axes")


def as_prices(known: Known) -> Known:
    """y = eˣ on each axis."""

    def inverse(y: Tensor) -> Tensor:
        return y.clamp(min=1e-100).log()

    return _told(_by_axis(known, torch.exp, inverse, torch.exp, torch.exp), "as prices")


def other_state_units(known: Known, random: Generator) -> Known:
    """And another origin, unless an axis ends at 0 as a price does."""
    unit = 10 ** (random.uniform(-2, 2) + torch.tensor(random.uniform(-0.5, 0.5, known.dim)))
    shift = unit * torch.tensor(random.uniform(-3, 3, known.dim)) * (known.domain.low != 0)
    maps = (
        lambda x: shift + unit * x,
        lambda y: (y - shift) / unit,
        lambda x: unit.expand_as(x),
        None,
    )
    return _by_axis(known, *maps)


def mixed(known: Known, random: Generator, sheared: bool) -> Known:
    """By a random rotation, or a shear."""
    entries = random.normal(size=(known.dim, known.dim))
    shear = np.eye(known.dim) + np.triu(entries, 1) / known.dim**0.5
    matrix = torch.tensor(shear if sheared else np.linalg.qr(entries)[0])
    back = torch.linalg.inv(matrix)
    maps = (
        lambda x: x @ matrix.T,
        lambda y: y @ back.T,
        lambda x, columns: (columns.mT @ matrix.T).mT,
        None,
    )
    return _told(
        in_coordinates(known, *maps, by_axis=False), "a shear" if sheared else "a rotation"
    )


def warped(known: Known, random: Generator) -> Known:
    """The later axes each gain a sine of the earlier ones, which curves every flat kink."""
    half = known.dim // 2
    spread = known.region.sample(256, torch.Generator().manual_seed(0)).std(0)
    waves = torch.tensor(random.normal(size=(known.dim - half, half))) / half**0.5 / spread[:half]
    waves, heights = pad(0.7 * waves, (0, known.dim - half, half, 0)), 0.5 * spread

    def added(x: Tensor) -> Tensor:
        return heights * (x @ waves.T).sin()

    def push(x: Tensor, columns: Tensor) -> Tensor:
        return columns + (heights * (x @ waves.T).cos())[:, :, None] * (columns.mT @ waves.T).mT

    def bend(x: Tensor, columns: Tensor) -> Tensor:
        return -added(x) * (columns.mT @ waves.T).square().sum(1) / 2

    maps = lambda x: x + added(x), lambda y: y - added(y), push, bend
    return _told(in_coordinates(known, *maps, by_axis=False), "a warp")
