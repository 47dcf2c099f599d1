"""Endless problems with exact answers, drawn from a seed."""
