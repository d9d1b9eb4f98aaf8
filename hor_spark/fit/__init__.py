"""From a table to a fitted tree or forest."""
