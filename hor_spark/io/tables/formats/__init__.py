"""The file formats, one class each. `registry` lists them."""
