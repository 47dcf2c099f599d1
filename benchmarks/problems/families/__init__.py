"""Problems over a range of parameters. Each is judged at one member of its family."""

from benchmarks.problems.families import finance, planners
from benchmarks.problems.textbook import entry

SUBJECTS = finance, planners
ENTRIES = [entry(one, "families") for subject in SUBJECTS for one in subject.STATED]
