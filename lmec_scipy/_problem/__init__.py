"""What users give, turned into one standard form."""
