"""A case's equations and optimality conditions, typeset."""
