"""References in one state, by Kushner's Markov chain on a fine grid and Howard's algorithm.

It shares no code with the solver. The chain's moves have positive rates, so it converges to the
viscosity solution. An end of the grid that is no exit reflects, so it must be a wall or far away.
"""

import inspect

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch

import hjb_lightning as hjb

STEPS = 200  # in time, and then twice as many for Richardson's extrapolation


def called(term, x, **more):
    """A constant, or a function that names what it needs, as one number for each row of x."""
    if callable(term):
        named = inspect.signature(term).parameters
        term = term(x, **{name: given for name, given in more.items() if name in named})
    return np.broadcast_to(np.asarray(term, dtype=float).reshape(-1), len(x))


class Chain:
    """`terms` are the arguments of `written`, and `levels` the controls to try, (count, d_u).

    An option at a node is a row: V = cost + Σ share · V(node), over three nodes and the regimes.
    """

    def __init__(self, nodes, levels, terms):
        self.nodes, self.terms, self.sign = nodes, terms, 1 - 2 * terms.get("maximize", False)
        moves = terms.get("interventions", [])
        self.moves = moves if isinstance(moves, list) else [moves]
        switches = [np.zeros_like(one.costs) for one in self.moves if isinstance(one, hjb.Switch)]
        self.rates = np.array(terms.get("regimes", switches[0] if switches else [[0.0]]), float)
        np.fill_diagonal(self.rates, 0)
        self.levels, self.count = levels, len(nodes)
        self.x = torch.tensor(np.tile(nodes, len(self.rates)))[:, None]
        self.own = np.arange(len(self.x))
        self.regime, node = np.divmod(self.own, self.count)
        self.beside = self.own - 1 + 2 * (node == 0), self.own + 1 - 2 * (node == self.count - 1)
        gaps = np.diff(nodes)
        self.gaps = np.r_[gaps[0], gaps][node], np.r_[gaps, gaps[-1]][node]
        self.going = [np.stack(part) for part in zip(*map(self._going, levels), strict=True)]

    def at(self, term, x=None, **more):
        return called(term, self.x if x is None else x, regime=torch.tensor(self.regime), **more)

    def _going(self, level):
        """The rates down and up, and the cost. Central differences, where those are monotone."""
        u, (left, right) = level.expand(len(self.x), -1), self.gaps
        b, sigma, f = (self.at(self.terms.get(name, 0), u=u) for name in ("b", "sigma", "f"))
        spread = np.maximum(sigma**2, np.maximum(b * right, -b * left))
        down, up = (spread - b * right) / left, (spread + b * left) / right
        return down / (left + right), up / (left + right), self.sign * f

    def _best_going(self, value, pace, later):
        (down, up, f), (below, above) = self.going, self.beside
        best = (down * (value[below] - value) + up * (value[above] - value) + f).argmin(0)
        down, up, f = (part[best, self.own] for part in self.going)
        others = self.own % self.count + self.count * np.arange(len(self.rates))[:, None]
        rates = np.vstack([down, up, self.rates[self.regime].T])
        total = rates.sum(0) + self.terms.get("discount", 0) + pace
        return (f + pace * later) / total, rates / total, np.vstack([below, above, others]), best

    def _offers(self, value):
        """The cost of each other option, and the node that it leads to, or -1."""
        if "stop" in self.terms:
            yield self.sign * self.at(self.terms["stop"]), 0 * self.own - 1
        for one in self.moves:
            if isinstance(one, hjb.Push):
                end = self.beside[one.direction[0] > 0]
                units = (self.x[end] - self.x)[:, 0].numpy() / one.direction[0]
                cost = self.sign * units * self.at(one.cost, (self.x + self.x[end]) / 2)
                yield np.where(units > 0, cost, np.inf), end
            elif isinstance(one, hjb.Switch):
                for to, costs in enumerate(self.sign * np.array(one.costs).T):
                    cost = np.where(self.regime != to, costs[self.regime], np.inf)
                    yield cost, self.own % self.count + to * self.count
            elif callable(one.to):  # to x + z
                z = (self.x.T - self.x).view(-1, 1)
                cost = self.sign * called(one.cost, self.x.repeat_interleave(self.count, 0), z=z)
                cost = np.where((one.sizes.project(z) == z)[:, 0], cost, np.inf)
                end = ((cost := cost.reshape(self.count, -1)) + value).argmin(1)
                yield cost[self.own, end], end
            else:
                end = abs(self.nodes - one.to[0]).argmin()
                yield self.sign * self.at(one.cost), 0 * self.own + end

    def solved(self, value, pace=0.0, later=0.0):
        """V as a cost, and the best levels. `pace` is 1/Δt, for a step back from `later`."""
        exits = self.terms.get("exits", [])
        exits = np.isin(self.x[:, 0].numpy(), exits)
        for _ in range(self.count):
            cost, shares, ends, best = self._best_going(value, pace, later)
            cost[exits], shares[:, exits] = self.sign * self.at(self.terms.get("g", 0))[exits], 0
            for price, end in self._offers(value):
                now = cost + (shares * value[ends]).sum(0)
                wins = price + value[end] * (end >= 0) < now - 1e-14 * abs(now)
                cost[wins], shares[:, wins] = price[wins], 0
                shares[0, wins], ends[0, wins] = end[wins] >= 0, end[wins] % len(value)
            rows = np.broadcast_to(self.own, ends.shape)
            moves = scipy.sparse.csc_array((shares.ravel(), (rows.ravel(), ends.ravel())))
            moves.resize((len(value),) * 2)
            system = scipy.sparse.eye_array(len(value), format="csc") * (1 + 1e-15) - moves
            value, before = scipy.sparse.linalg.spsolve(system, cost), value
            if abs(value - before).max() < 1e-11 * abs(value).max():
                break
        return value, best

    def marched(self, steps):
        value, pace = self.sign * self.at(self.terms["terminal"]), steps / self.terms["horizon"]
        for _ in range(steps):
            value, best = self.solved(value, pace, value)
        return value, best


def on_a_line(nodes, levels, terms):
    """V and u at the nodes and at t = 0, each (regimes, nodes, …), with the problem's own sign."""
    chain = Chain(nodes, levels, terms)
    if "horizon" in terms:
        value, best = chain.marched(2 * STEPS)
        value = 2 * value - chain.marched(STEPS)[0]
    else:
        start = np.zeros(len(chain.x))
        if len(nodes) > 200:  # a free boundary moves by one node in each iteration
            coarse = chain.sign * on_a_line(nodes[::2], levels, terms)[0].numpy()
            start = np.concatenate([np.interp(nodes, nodes[::2], row) for row in coarse])
        value, best = chain.solved(start)
    shape = len(chain.rates), len(nodes)
    return chain.sign * torch.tensor(value).view(shape), levels[best].view(*shape, -1)
