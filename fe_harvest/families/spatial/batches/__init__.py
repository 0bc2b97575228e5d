"""Batches of simulations of a spatial model on fixed time steps, for fits and harvest rules."""
