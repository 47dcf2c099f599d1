"""Each function prints an example's errors against its reference, and draws its picture."""

import math
from functools import partial

import closed_loop
import more_references as references
import numpy as np
import torch
from matplotlib.figure import Figure


def report(solution, x, value, control, extras):
    for name, exact in ("value", value), ("control", control):
        if exact.numel():
            error = (getattr(solution, name)(x, **extras) - exact).norm() / exact.norm()
            print(f"Against the reference: {name} {error:.1e}")


def panels(*titles):
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    found = figure.subplots(1, len(titles), squeeze=False)[0]
    for axes, title in zip(found, titles, strict=True):
        axes.set_title(title)
    return figure, found


def plane(across, up):
    """Its two axes, and its points."""
    grid = np.meshgrid(np.linspace(*across, 200), np.linspace(*up, 200))
    return grid, np.stack(grid, -1).reshape(-1, 2)


def shade(axes, grid, field, labels, **style):
    axes.figure.colorbar(axes.pcolormesh(*grid, field.reshape(grid[0].shape), **style))
    axes.set(xlabel=labels[0], ylabel=labels[1])


def queues(solution):
    figure, (speed, backlog) = panels("The first server's speed", "Backlogs in the long run")
    grid, x = plane((0, 3), (0, 3))
    control = solution.control(x)
    shade(speed, grid, control[:, 0], ("first backlog", "second backlog"))
    for number, samples in enumerate(solution.stationary(count=1000).T, 1):
        backlog.hist(
            samples, np.linspace(0, 4, 25), density=True, histtype="step", label=f"queue {number}"
        )
    backlog.set(xlabel="backlog", ylabel="density")
    backlog.legend()
    figure.savefig("queues.png", dpi=90)


def swing_up(solution, problem):
    report(solution, *references.pendulum(problem, 120))
    figure, (value, torque) = panels("V", "The torque, and a path from hanging at rest")
    (grid, x), labels = plane((-math.pi, math.pi), (-2.5, 2.5)), ("angle from upright", "speed")
    shade(value, grid, solution.value(x), labels)
    shade(torque, grid, solution.control(x), labels, cmap="RdBu_r")
    torque.plot(*solution.simulate([3.0, 0.0], max_steps=3000).paths[0].T, "k.", markersize=1)
    figure.savefig("swing_up.png", dpi=90)


def beside_lqr(problem, policy, start, duration, shown, path):
    """Each one's path from a start, and its costs from 200 others. Both leave out any noise."""
    figure, (states, costs) = panels("From a hard start", "The share of LQR's cost that is saved")
    policies = {"learned": policy, "LQR": closed_loop.linearised(problem)[1]}
    starts, paid = problem.REGION.sample(200, torch.Generator().manual_seed(0)), {}
    for (name, rule), style in zip(policies.items(), ["-", "--"], strict=True):
        paid[name] = closed_loop.costs_if_held(problem, rule, starts, duration)
        print(f"{name} holds {paid[name].isfinite().sum()} of {len(starts)} starts")
        times, x, _ = closed_loop.follow(problem, rule, starts.new_tensor([start]), duration / 2)
        for color, (label, axis) in enumerate(shown.items()):
            states.plot(times, x[:, 0, axis], f"C{color}{style}", label=f"{label}, {name}")
    states.set(xlabel="t", ylim=(-2, 4))
    states.legend(ncols=2)
    costs.plot(paid["LQR"], 100 * (1 - paid["learned"] / paid["LQR"]), ".")
    costs.set(xlabel="LQR's cost", ylabel="%")
    figure.savefig(path, dpi=90)


def cart_pole(solution, problem):
    shown = {"place": 0, "angle": 2}
    beside_lqr(problem, solution.control, [0.9, 0.95, 0.39, 0.95], 10, shown, "cart_pole.png")


def attitude(solution, problem):
    start, shown = [1, 1, -1, 0.7, 0.7, -0.7], {"roll": 0, "pitch": 1, "yaw": 2}
    beside_lqr(problem, partial(solution.control, t=0), start, 20, shown, "attitude.png")


def growth(solution, problem):
    report(solution, *(found := references.growth(problem)))
    figure, (consumed, capital) = panels("Consumption", "Capital rises until it meets its cap")
    consumed.plot(found[0], found[2], color="tab:orange", linewidth=4, label="reference")
    consumed.plot(found[0], solution.control(found[0]), label="learned")
    consumed.set(xlabel="capital")
    consumed.legend()
    run = solution.simulate([[0.3], [2.0]], max_steps=3000)
    for times, path in zip(run.times, run.paths, strict=True):
        capital.plot(times, path)
    capital.set(xlabel="years", ylabel="capital", xlim=(0, 30))
    figure.savefig("growth.png", dpi=90)


def basket(solution, problem):
    report(solution, *references.tree(problem))
    figure, (price, rule) = panels("The put's price", "Where to exercise")
    mean, dim = np.linspace(85, 115, 200), problem.domain.dim
    for t in 0.0, 0.5, 0.9:
        price.plot(mean, solution.value(mean[:, None].repeat(dim, 1), t=t), label=f"t = {t}")
    price.plot(mean, (100 - mean).clip(0), "k:", label="payoff")
    price.set(xlabel="each asset's price")
    price.legend()
    grid, x = plane((0, 1), (85, 115))
    stops = solution.stops(x[:, 1:].repeat(dim, 1), t=x[:, 0])
    rule.pcolormesh(*grid, stops.reshape(grid[0].shape), cmap="Blues", vmin=0, vmax=1.5)
    rule.set(xlabel="t", ylabel="each asset's price")
    figure.savefig("basket.png", dpi=90)


def execution(solution, problem):
    report(solution, *references.riccati_in_time(problem))
    figure, (rate, held) = panels(
        "The rate of selling a position of 0.5", "The position on 20 days"
    )
    grid, x = plane((0, 0.9), (-0.5, 0.5))
    states = np.column_stack([np.full(len(x), 0.5), x[:, 1]])
    shade(rate, grid, solution.control(states, t=x[:, 0]), ("t", "signal"))
    run = solution.simulate([1.0, 0.0], paths=20)
    for times, path in zip(run.times, run.paths, strict=True):
        held.plot(times, path[:, 0], linewidth=0.8)
    held.set(xlabel="t", ylabel="position")
    figure.savefig("execution.png", dpi=90)


def household(solution, problem):
    report(solution, *references.household(problem))
    figure, (saving, wealth) = panels("Saving", "Wealth in the long run")
    x, samples = torch.linspace(-0.15, 1, 400)[:, None], solution.stationary(count=1000)
    for regime, name in enumerate(["low income", "high income"]):
        drift = problem.drift(x, solution.control(x, regime=regime), torch.tensor([regime]))
        saving.plot(x, drift, label=name)
        wealth.hist(samples[samples[:, 1] == regime, 0], 25, histtype="step", label=name)
    saving.axhline(0, color="black", linewidth=0.5)
    saving.set(xlabel="wealth")
    wealth.set(xlabel="wealth", ylabel="households")
    wealth.legend()
    figure.savefig("household.png", dpi=90)


def dividends(solution, problem):
    up, down = np.sort(np.roots([problem.risk**2 / 2, problem.profit, -problem.discount]))[::-1]
    barrier, x = 2 * math.log(-down / up) / (up - down), np.linspace(0, 2.5, 400)
    kept = x.clip(max=barrier)
    slope = up * math.exp(up * barrier) - down * math.exp(down * barrier)
    exact = (np.exp(up * kept) - np.exp(down * kept)) / slope + x - kept
    report(solution, torch.tensor(x[:, None]), torch.tensor(exact), torch.zeros(0), {})
    print(f"The barrier is {solution.intervene([2.5]).state[0]:.4f}, and exactly {barrier:.4f}")
    figure, (value, reserves) = panels("The firm's value", "Reserves, paid out at the barrier")
    value.plot(x, exact, color="tab:orange", linewidth=4, label="reference")
    value.plot(x, solution.value(x[:, None]), label="learned")
    value.set(xlabel="reserves")
    value.legend()
    run = solution.simulate([[0.5], [2.5]], max_steps=1500)
    for times, path in zip(run.times, run.paths, strict=True):
        reserves.plot(times, path, linewidth=0.8)
    reserves.set(xlabel="years", ylabel="reserves", ylim=(0, 2.6))
    figure.savefig("dividends.png", dpi=90)


def reordering(solution):
    x = np.linspace(-2, 2, 801)[:, None]
    orders = solution.intervene(x)
    print(f"s = {x[orders.kind == 0].max():.3f} and S = {orders.state[0, 0]:.3f}")
    figure, (rule, stock, law) = panels("The stock after ordering", "A path", "In the long run")
    rule.plot(x, orders.state)
    rule.set(xlabel="stock")
    run = solution.simulate([0.0], max_steps=1800)
    stock.plot(run.times[0], run.paths[0], linewidth=0.8)
    stock.set(xlabel="t", ylabel="stock")
    law.plot(x, solution.density(x))
    law.set(xlabel="stock", ylabel="density")
    figure.savefig("reordering.png", dpi=90)


def market_maker(solution):
    print(f"V(0) = {solution.value([0.0], t=0):.4f}, and 65.3938 by a matrix exponential")
    figure, (quotes, held) = panels("Quotes at the start, from the mid-price", "The position")
    x = np.arange(-5.0, 6)[:, None]
    bid, ask = solution.control(x, t=0).T
    quotes.plot(x[:-1], bid[:-1], "o-", label="bid")
    quotes.plot(x[1:], ask[1:], "o-", label="ask")
    quotes.set(xlabel="position")
    quotes.legend()
    run = solution.simulate([0.0])
    held.step(run.times[0], run.paths[0], where="post", linewidth=0.8)
    held.set(xlabel="t", ylabel="position")
    figure.savefig("market_maker.png", dpi=90)


def huggett(solution, rate):
    figure, (wealth,) = panels(f"Wealth at the rate {rate:.2%}, without the atom at the limit")
    x = np.linspace(-0.148, 0.8, 400)[:, None]
    for regime, name in enumerate(["low income", "high income"]):
        wealth.plot(x, solution.density(x, regime=regime), label=name)
    wealth.set(xlabel="wealth", ylabel="density")
    wealth.legend()
    figure.savefig("huggett.png", dpi=90)


def aiyagari(solution, rate):
    figure, (saving, law) = panels("Consumption", f"The long-run density at the rate {rate:.2%}")
    grid, x = plane((0.05, 12), (0.5, 1.5))
    shade(saving, grid, solution.control(x)[:, 0], ("wealth", "productivity"))
    shade(law, grid, solution.density(x), ("wealth", "productivity"))
    figure.savefig("aiyagari.png", dpi=90)
