"""From a case file to a model: schema, formulas and tables."""
