"""Places, the lock on an output, runs, and tables that are replaced whole."""
