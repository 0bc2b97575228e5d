"""The answer and the evidence in words and tables."""
