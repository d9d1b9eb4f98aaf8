"""What the user's tables mean: mappings, and their values in the rules' fixed columns."""
