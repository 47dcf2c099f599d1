"""Huggett's economy: the rate of interest at which households' bonds add up to zero."""

from household import Household
from scipy.optimize import brentq

import hjb_lightning as hjb


def saved(interest, seed=0):
    quiet = {"check": False, "logger": False, "enable_progress_bar": False}
    return hjb.solve(Household(interest), seed=seed, **quiet)


def mean_wealth(interest, seed=0):
    return saved(interest, seed).long_run_mean(lambda x: x[:, 0])


if __name__ == "__main__":
    import gallery

    rate = brentq(mean_wealth, 0.02, 0.045, xtol=2e-5)
    print(f"Bonds clear at the rate {rate:.5f}")  # 0.03606 by finite differences
    gallery.huggett(saved(rate), rate)
