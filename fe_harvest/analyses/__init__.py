"""What is found out about any family's model: its best path, and the evidence and comparisons for it."""
