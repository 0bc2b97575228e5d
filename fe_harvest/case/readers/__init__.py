"""The readers of tables, surveys, rasters and stock assessments."""
