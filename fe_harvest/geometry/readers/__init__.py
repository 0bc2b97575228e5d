"""The readers of shorelines, zones and mesh files."""
