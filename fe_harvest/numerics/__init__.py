"""Arrays on ranks, and formulas evaluated on them. Nothing here knows of fish."""
