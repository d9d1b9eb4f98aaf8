"""Reading and writing: `tables` has the formats and readers, and `storage` the paths and locks."""
