"""The sources of first guesses: simple policies, and paths to steady states."""
