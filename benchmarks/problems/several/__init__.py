"""Endless problems in several states, written as the textbook ones are."""

from benchmarks.problems.several import exits, planners, stoppers
from benchmarks.problems.textbook import entry

SUBJECTS = exits, stoppers, planners
ENTRIES = [entry(one, "several") for subject in SUBJECTS for one in subject.STATED]
