"""Classic problems of a few states, as their textbooks state them, with known answers.

Each is a function that gives the problem and its truth, or a function for a truth that takes time.
"""

from benchmarks.entry import Entry
from benchmarks.problems.textbook import (
    firms,
    growth,
    households,
    investors,
    journeys,
    operations,
    planners,
    prices,
    stoppers,
    unseen,
    vehicles,
)

BANG_BANG = "follower", "bandit", "passport", "bounded_dividends"


def entry(stated, kind="textbook"):
    def truth(_):
        return found() if callable(found := stated()[1]) else found

    name = stated.__name__
    return Entry(name, kind, lambda: stated()[0], truth, jumps=name in BANG_BANG)


SUBJECTS = (
    *(investors, households, planners, stoppers, prices, firms, operations, vehicles),
    *(journeys, growth),
)
ENTRIES = [entry(one) for subject in SUBJECTS for one in subject.STATED]
ENTRIES += [entry(one, "unseen") for one in unseen.STATED]
