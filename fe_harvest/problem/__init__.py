"""What the solvers ask of a family, the closures in time, and the form of a result."""
