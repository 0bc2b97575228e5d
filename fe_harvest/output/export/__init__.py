"""A run for other programs: a GIS, a spreadsheet, pandas and xarray."""
