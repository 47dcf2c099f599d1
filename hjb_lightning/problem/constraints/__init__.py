"""Obstacles that V is held under: one file for each kind."""
