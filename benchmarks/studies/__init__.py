"""Measurements of time, memory and parts of the paper's method, which score no problem."""
