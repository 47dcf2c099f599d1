"""The scoreboard's entries, as tests."""

from helpers import quick_solve

from benchmarks import registry
from benchmarks.entry import Truth


def right_solution(name, **settings):
    entry = registry.find(name)
    solution = quick_solve(problem := entry.problem(), **settings)
    assert entry.is_right(*entry.errors(solution, Truth(*entry.truth(problem))))
    return solution
