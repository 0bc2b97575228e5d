"""The command line: verbs and progress, no mathematics."""
