"""Regulators in open space: policy iteration on its own paths, from the Riccati solution."""
