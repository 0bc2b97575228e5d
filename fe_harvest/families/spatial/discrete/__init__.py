"""The optimality system on one mesh: its unknowns, residual and Jacobian."""
