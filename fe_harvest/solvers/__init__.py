"""The methods of optimisation, simulation and refinement. Nothing here knows of fish."""
