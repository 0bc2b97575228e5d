"""Inverting the Jacobian of an optimality system."""
