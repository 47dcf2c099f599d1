"""Answers by other methods, which share no code with the solver."""
