"""Helpers that know nothing of control problems."""
