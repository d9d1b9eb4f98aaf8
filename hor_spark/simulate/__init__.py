"""Made-up stores with a known truth."""
