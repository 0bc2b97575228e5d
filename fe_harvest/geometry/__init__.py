"""Shapes, mesh files and shorelines, turned into finite elements with named parts."""
