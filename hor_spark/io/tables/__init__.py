"""From bytes to tables and back, on both engines."""
