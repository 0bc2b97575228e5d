"""Following the solutions of equations as a parameter moves."""
