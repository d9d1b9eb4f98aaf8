"""Storage paths, the lock on an output folder, run folders, and atomic replacement of tables."""
