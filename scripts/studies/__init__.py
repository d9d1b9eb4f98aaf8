"""Simulation studies. Run one as `python -m scripts.studies.NAME`."""
