"""Age-structured stocks, with or without space."""
