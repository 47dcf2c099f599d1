"""Huggett's economy: the rate of interest at which households' bonds add up to zero."""

from household import Household
from scipy.optimize import brentq

import hjb_lightning as hjb


def equilibrium(seed=0):
    solution, quiet = None, {"check": False, "logger": False, "enable_progress_bar": False}

    def mean_wealth(interest):
        nonlocal solution
        solution = hjb.solve(Household(interest), start_from=solution, seed=seed, **quiet)
        return solution.long_run_mean(lambda x: x[:, 0])

    return brentq(mean_wealth, 0.02, 0.045, xtol=2e-5), solution


if __name__ == "__main__":
    import gallery

    rate, solution = equilibrium()
    print(f"Bonds clear at the rate {rate:.5f}")  # 0.03606 by finite differences
    gallery.huggett(solution, rate)
