"""Exact restatements of a model, in which an optimum that no smooth local method could find is an ordinary one."""
