"""Fitting any model to catches and surveys, by maximum likelihood."""
