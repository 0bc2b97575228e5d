"""A solution of an optimality system, and what can be read from it."""
