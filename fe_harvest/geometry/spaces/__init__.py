"""Finite elements on a mesh, and their quadrature."""
