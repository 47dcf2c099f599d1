"""A problem from its functions, for those that are too short to need a class."""

import math

import torch

import hjb_lightning as hjb
from benchmarks.entry import Truth

LINE, INTERVAL, PRICES = hjb.Reals(1), hjb.Box([-1], [1]), hjb.Box([0], [math.inf])


def written(
    domain, controls=None, *, b=0, sigma=0, f=0, g=0, terminal=None, stop=None, **arguments
):
    """Each term is a constant or a function, with the arguments that the method would have."""
    terms = {"drift": b, "diffusion": sigma, "running_cost": f, "boundary_cost": g}
    terms |= {"terminal_cost": terminal, "stopping_cost": stop}

    def method(name, term):
        of_control = name in ("drift", "diffusion", "running_cost")
        constant = (lambda x, u: term) if of_control else (lambda x: term)
        return staticmethod(term if callable(term) else constant)

    methods = {name: method(name, term) for name, term in terms.items() if term is not None}
    arguments = {"stopping": stop is not None} | arguments
    return type("Written", (hjb.Problem,), methods)(domain, controls, **arguments)


def column(low, high, count=201):
    return torch.linspace(low, high, count, dtype=torch.float64)[:, None]


def quoted(points, values, **at):
    """The truth of an entry whose V is known at a few points."""
    x, value = (torch.tensor(part, dtype=torch.float64) for part in (points, values))
    return lambda problem: Truth(x.view(len(value), -1), value, at=at)


def own_truth(problem):
    """From its method `reference`, or else from its exact solution on uniform points."""
    if hasattr(problem, "reference"):
        return problem.reference()
    x = problem.domain.sample(10_000, torch.Generator().manual_seed(1))
    return x, problem.exact_value(x), problem.exact_control(x)
