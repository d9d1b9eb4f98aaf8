"""From a table to a fitted tree or forest. Start reading at `sequence.py`, the whole fit."""
