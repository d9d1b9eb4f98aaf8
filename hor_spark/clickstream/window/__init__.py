"""Rules 6 to 8, which look at the whole period, and the visits that they give."""
