"""Yearly age classes under one fishing effort. Needs no mesh and no DOLFINx."""
