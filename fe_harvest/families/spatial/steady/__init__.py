"""Steady states of the canonical system, and their defects."""
