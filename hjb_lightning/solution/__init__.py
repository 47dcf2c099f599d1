"""Using an answer: queries, the check, simulation and export."""

from hjb_lightning.solution.loading import load
from hjb_lightning.solution.queries import Solution

__all__ = ["Solution", "load"]
