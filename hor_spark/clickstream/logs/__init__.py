"""Reading the user's tables, by a mapping, into the fixed columns that the rules work on."""
