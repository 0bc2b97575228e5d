"""Stocks that grow, diffuse and drift, harvested for ever."""
