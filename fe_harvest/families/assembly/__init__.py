"""Weak forms on a DOLFINx mesh, which the spatial and the age family share."""
