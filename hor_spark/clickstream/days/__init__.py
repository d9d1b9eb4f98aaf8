"""Rules 1 to 5, which work within a day, and the store that keeps each day's work."""
