"""Players who share a spatial fishery: Nash equilibria, open access, and the tax that makes them cooperate."""
