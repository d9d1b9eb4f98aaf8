"""Reading tables and writing runs."""
