"""The value as a function of the controls, along a path or round a cycle."""
