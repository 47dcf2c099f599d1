"""What is solved: the problem, its inspection and its measured scales."""

from hjb_lightning.problem.definition import Problem

__all__ = ["Problem"]
