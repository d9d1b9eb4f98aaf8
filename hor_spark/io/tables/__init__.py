"""Reading and writing tables in all supported formats, on both engines."""
