"""Linear problems over a horizon in one state, by central differences and backward steps."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg


def march(x, drift, variance, discount, value, horizon, steps, ends=None, floor=None):
    """V(x, 0) on even nodes, from `value` at the horizon, by the second-order backward formula.

    `ends(t)` gives V at the two ends, which otherwise keeps its terminal value there. V is held
    above `floor(t)` by Ikonen and Toivanen's splitting, unless that is None.
    """
    gap, step = x[1] - x[0], horizon / steps
    spread, speed = (variance + 0 * x) / 2 / gap**2, (drift + 0 * x) / 2 / gap
    bands = np.array([spread - speed, -2 * spread - discount, spread + speed])
    bands[:, [0, -1]] = 0
    generator = scipy.sparse.diags([bands[0, 1:], bands[1], bands[2, :-1]], [-1, 0, 1])
    solvers = {
        length: scipy.sparse.linalg.factorized(
            (scipy.sparse.eye(len(x)) - length * generator).tocsc()
        )
        for length in (step, 2 * step / 3)
    }
    later, push = None, 0 * x
    for t in step * np.arange(steps)[::-1]:
        length, load = (step, value) if later is None else (2 * step / 3, (4 * value - later) / 3)
        load = load + length * push
        if ends:
            load[[0, -1]] = ends(t)
        later, value = value, solvers[length](load) - length * push
        least = floor(t) if floor else None
        push = 0 * x if least is None else (least - value).clip(0) / length
        value = value + length * push
        # Where the floor begins or ends, V has a jump or a kink in t, so the formula restarts.
        if least is not None and any(floor(t + side * step) is None for side in (-1, 1)):
            later, push = None, 0 * x
    return value


def march_with_moves(x, motion, value, horizon, moved, rate, ends=(None, None)):
    """V(x, 0) as a cost, (regimes, nodes), by explicit steps, each followed by the best move.

    `motion(t, slope)` gives the drift, the variance and the running cost, and `moved(V)` the least
    cost of an intervention with V after it. `rate` is the discount. An end is an exit at that cost,
    or else V is straight there.
    """
    gap, t, value = x[1] - x[0], horizon, np.minimum(value, moved(value))
    while t > 0:
        slope, bend = np.gradient(value, gap, axis=-1), np.zeros_like(value)
        bend[..., 1:-1] = np.diff(value, 2) / gap**2
        drift, variance, cost = motion(t, slope)
        step = min(t, gap**2 / np.max(variance) / 3)
        value = value + step * (variance / 2 * bend + drift * slope + cost - rate * value)
        for end, inward, level in zip((0, -1), (1, -1), ends, strict=True):
            straight = 2 * value[..., end + inward] - value[..., end + 2 * inward]
            value[..., end] = straight if level is None else level
        value, t = np.minimum(value, moved(value)), t - step
    return value


def shifted(value, up, down, fixed=0.0):
    """The least cost of a move to another node, with V there.

    `up` and `down` are the costs of moving from the first node to each and back, or None.
    """
    found = np.full_like(value, np.inf)
    if up is not None:
        found = np.minimum.accumulate((value + up)[::-1])[::-1] - up
    if down is not None:
        found = np.minimum(found, np.minimum.accumulate(value - down) + down)
    return found + fixed
