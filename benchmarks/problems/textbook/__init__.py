"""Classic problems of one or two states, as their textbooks state them, with closed forms.

Each is a function that gives the problem and its truth.
"""

from benchmarks.entry import Entry
from benchmarks.problems.textbook import investors, planners, prices, stoppers, unseen

BANG_BANG = "follower", "bandit", "passport", "bounded_dividends"


def entry(stated, kind="textbook"):
    name = stated.__name__
    return Entry(name, kind, lambda: stated()[0], lambda _: stated()[1], jumps=name in BANG_BANG)


ENTRIES = [entry(one) for part in (investors, planners, stoppers, prices) for one in part.STATED]
ENTRIES += [entry(one, "unseen") for one in unseen.STATED]
