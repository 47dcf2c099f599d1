"""Puts by QuantLib's finite differences, on ever finer grids. Each lap is one grid's, alone."""

import time
from functools import partial

import torch

from benchmarks.entry import Lap, Rival, relative_error

FIRST_SIZE = 12  # time steps
ENOUGH_SECONDS = 2.0  # a lap that takes longer is the last


def black_scholes(rate, noise, strike, horizon):
    def engine(ql, point, size, today, curve):
        spread = ql.BlackConstantVol(today, ql.NullCalendar(), noise, ql.Actual360())
        process = ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(point[0])),
            curve(0.0),
            curve(rate),
            ql.BlackVolTermStructureHandle(spread),
        )
        return ql.FdBlackScholesVanillaEngine(process, 2 * size, 2 * size)

    return Rival("QuantLib", "QuantLib", partial(_laps, engine, strike, horizon, True))


def heston(rate, terms, strike, horizon, american=True):
    """`terms` are the variance's pull, mean and noise, and the correlation."""

    def engine(ql, point, size, today, curve):
        price = ql.QuoteHandle(ql.SimpleQuote(point[0]))
        process = ql.HestonProcess(curve(rate), curve(0.0), price, point[1], *terms)
        return ql.FdHestonVanillaEngine(ql.HestonModel(process), size, 2 * size, size)

    return Rival("QuantLib", "QuantLib", partial(_laps, engine, strike, horizon, american))


def _laps(engine, strike, horizon, american, problem, truth, seed):
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2026)
    end, laps, size = today + round(360 * horizon), [], FIRST_SIZE
    exercise = ql.AmericanExercise(today, end) if american else ql.EuropeanExercise(end)
    put = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), exercise)

    def curve(rate):
        return ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual360()))

    while not laps or laps[-1].seconds < ENOUGH_SECONDS:
        start, prices = time.process_time(), []
        for point in truth.x.tolist():
            put.setPricingEngine(engine(ql, point, size, today, curve))
            prices.append(put.NPV())
        error = relative_error(torch.tensor(prices, dtype=torch.float64), truth.value, worst=True)
        laps.append(Lap(time.process_time() - start, error))
        size = round(size * 2**0.5)
    return laps
