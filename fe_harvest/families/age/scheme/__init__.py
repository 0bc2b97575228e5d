"""The age equations on one mesh and one grid of ages."""
