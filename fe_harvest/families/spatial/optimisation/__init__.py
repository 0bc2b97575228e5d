"""From a guess to the optimum near it."""
