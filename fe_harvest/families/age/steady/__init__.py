"""Optimal steady states on one scheme."""
