"""The stock and its value under a given policy. Only the state equations and their transposes are used."""
