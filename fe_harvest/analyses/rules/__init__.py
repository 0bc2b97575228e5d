"""Harvest rules under good and bad years: their value and risk, and the best of them."""
