"""The response by depth: bands of a dose, each with its own ratio beside the fitted curve."""
