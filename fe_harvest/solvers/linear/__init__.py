"""Linear solvers, eigenvalues and exponentials, on PETSc and SLEPc."""
