"""Competing fleets of an age model: the Nash equilibrium, and open access."""
