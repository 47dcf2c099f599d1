"""Starts, increments, step rules, wall rules, and the one rollout loop."""
