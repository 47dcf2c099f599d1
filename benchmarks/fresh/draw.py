"""From a seed to a problem: its kind, its size, its family and its chain of disguises.

A change here changes every problem that a seed names, so scores from before cannot be compared.
"""

from functools import partial

import numpy as np
from numpy.random import Generator

from benchmarks.entry import Entry
from benchmarks.fresh import closed_forms, disguises, riccati
from benchmarks.fresh.backward import LIMITS, nonlinear
from benchmarks.fresh.known import Known, stated

MOST_STATES = 32
# A draw goes round these, so that each ten problems have the same mix.
KINDS = (
    *("exits", "open", "horizon", "walls", "average"),
    *("open", "horizon", "stopping", "regimes", "parameters"),
)


def drawn(seed: int, number: int) -> tuple[Known, float]:
    """The problem, and its sign: -1 if it is stated with rewards."""
    random = np.random.default_rng([seed, number])
    dim = round((MOST_STATES + 0.49) ** random.uniform())
    known = disguised(FAMILIES[KINDS[number % len(KINDS)]](random, dim), random, dim)
    return known, float(random.choice([-1, 1]))


def entry(seed: int, number: int) -> Entry:
    known, sign = drawn(seed, number)
    return Entry(
        f"fresh_{seed}_{number}",
        KINDS[number % len(KINDS)],
        partial(stated, known, sign),
        lambda problem: known.truth(sign),
        jumps=known.choices is not None,
        notes={"story": "; ".join(known.story)},
    )


def disguised(known: Known, random: Generator, dim: int) -> Known:
    """Each disguise that fits is taken by chance, and the units always change."""

    def chance(share: float) -> bool:
        return bool(random.uniform() < share)

    is_price = any(word in known.story[0] for word in ("option", "put", "Merton"))
    if known.dim < dim and known.walls != "confine":
        known = disguises.dummy_states(known, random, dim - known.dim)
    if chance(0.3) and not known.move:
        known = disguises.potential(known, random)
    # An average is per unit of time, and the rates of regimes are constants here.
    if chance(0.3) and known.average is None and known.rates is None:
        known = disguises.uneven_clock(known, random)
    if len(known.controls.low):
        known = disguises.other_control(known, random, bent=chance(0.3))
    if is_price and chance(0.5):
        known = disguises.as_prices(known)
    else:
        if chance(0.3):
            known = disguises.stretched(known, random)
        if known.dim > 1 and chance(0.6):
            known = disguises.mixed(known, random, sheared=chance(0.3))
        if known.dim > 1 and known.domain.is_free and chance(0.3):
            known = disguises.warped(known, random)
    known = disguises.other_time_unit(known, 10 ** random.uniform(-1.5, 1.5))
    known = disguises.other_cost_unit(known, 10 ** random.uniform(-3, 3))
    return disguises.other_state_units(known, random)


def _in_parts(random: Generator, dim: int, first, second=None) -> Known:
    """The family in all the dimensions; or in some, beside another or beside dummy states."""
    if dim == 1 or random.uniform() < 0.5:
        return first(dim)
    known = first(part := int(random.integers(1, dim)))
    if known.choices is not None or random.uniform() < 0.3:
        return known
    return disguises.product(known, (second or first)(dim - part))


def _built(random: Generator, dim: int, discount: float, **terms) -> Known:
    limits = str(random.choice(LIMITS, p=[0.45, 0.3, 0.1, 0.15]))
    family = partial(nonlinear, random, discount=discount, **terms)
    return _in_parts(random, dim, partial(family, limits=limits), family)


def _discount(random: Generator) -> float:
    return 10 ** random.uniform(-1.3, 0)


def _exits(random: Generator, dim: int) -> Known:
    return _built(random, dim, _discount(random) * int(random.integers(2)), walls="exit")


def _walls(random: Generator, dim: int) -> Known:
    if dim == 1 and random.uniform() < 0.7:
        return closed_forms.saver(random)
    return _built(random, dim, _discount(random), walls="reflect")


def _open(random: Generator, dim: int) -> Known:
    lot, discount = random.uniform(), _discount(random)
    if lot < 0.15:
        return closed_forms.merton(random)
    if lot < 0.4:
        linear = partial(riccati.steady, random, discount=discount)
        return _in_parts(random, dim, linear, partial(nonlinear, random, discount=discount))
    return _built(random, dim, discount, noisy=lot < 0.8)


def _average(random: Generator, dim: int) -> Known:
    lot = random.uniform()
    if lot < 0.3:
        return _in_parts(random, dim, partial(riccati.steady, random, discount=0.0))
    return _built(random, dim, 0.0, walls="reflect" if lot < 0.65 else "none")


def _horizon(random: Generator, dim: int) -> Known:
    lot, horizon = random.uniform(), 10 ** random.uniform(-0.3, 0.7)
    tracking = partial(riccati.tracking, random, discount=0.0, horizon=horizon)
    if lot < 0.25:
        return closed_forms.basket(random, dim)
    if lot < 0.5:
        return _in_parts(random, dim, tracking)
    if lot < 0.7:
        wells = partial(closed_forms.mixture, random, horizon=horizon)
        return _in_parts(random, dim, wells, tracking)
    walls = str(random.choice(["none", "exit", "reflect"]))
    return _built(random, dim, _discount(random), horizon=horizon, walls=walls)


def _regimes(random: Generator, dim: int) -> Known:
    family = partial(riccati.steady, random, discount=_discount(random))
    return _in_parts(random, dim, partial(family, regimes=int(random.integers(2, 5))), family)


def _parameters(random: Generator, dim: int) -> Known:
    walls = str(random.choice(["none", "exit"]))
    return _built(random, dim, _discount(random), walls=walls, parameter=True)


FAMILIES = {
    "exits": _exits,
    "walls": _walls,
    "open": _open,
    "average": _average,
    "horizon": _horizon,
    "stopping": lambda random, dim: closed_forms.stopping(random),
    "regimes": _regimes,
    "parameters": _parameters,
}
