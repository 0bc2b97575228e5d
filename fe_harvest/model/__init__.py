"""A fishery as the case declares it, and its equations in UFL."""
