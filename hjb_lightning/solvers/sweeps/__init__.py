"""Horizons: sweeps that march backward in time on a basis that grows."""
