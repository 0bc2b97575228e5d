"""Following the long run of a spatial model as parameters move."""
