"""Aiyagari's economy: the rate of interest at which households save the capital that firms use."""

import math

import torch
from scipy.optimize import brentq

import hjb_lightning as hjb


class Saver(hjb.Problem):
    """Productivity diffuses between two reflecting walls, and wealth must not be negative."""

    def __init__(self, interest: float = 0.04, wage: float = 1.0):
        super().__init__(
            domain=hjb.Box([0, 0.5], [40, 1.5]),
            controls=hjb.Box([0], [math.inf]),
            discount=0.05,
            maximize=True,
            boundary=[hjb.Reflect(lambda x: (x[:, 1] - 1).abs() >= 0.5), hjb.Confine()],
            states=["wealth", "productivity"],
            actions=["consumption"],
        )
        self.interest, self.wage = interest, wage

    def drift(self, x, u):
        wealth, productivity = x.T
        saving = self.wage * productivity + self.interest * wealth - u[:, 0]
        return torch.stack([saving, 0.3 * (1 - productivity)], dim=1)

    def diffusion(self, x, u):
        return [0, 0.2]

    def running_cost(self, x, u):
        return -1 / u[:, 0]


def firm(interest):
    """The capital that it rents and the wage that it pays, if it makes K^0.35 and K wears out."""
    capital = (0.35 / (interest + 0.1)) ** (1 / 0.65)
    return capital, 0.65 * capital**0.35


def equilibrium(seed=0):
    """The rate, and the households' solution at the last one tried."""
    solution, quiet = None, {"check": False, "logger": False, "enable_progress_bar": False}

    def excess_supply(interest):
        nonlocal solution
        capital, wage = firm(interest)
        solution = hjb.solve(Saver(interest, wage), start_from=solution, seed=seed, **quiet)
        return solution.long_run_mean(lambda x: x[:, 0]) - capital

    return brentq(excess_supply, 0.04, 0.048, xtol=5e-5), solution


if __name__ == "__main__":
    import gallery

    rate, solution = equilibrium()
    print(f"Capital clears at the rate {rate:.5f}")  # 0.04630 by finite differences
    gallery.aiyagari(solution, rate)
