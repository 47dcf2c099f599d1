"""The check of a solution, and its report."""
