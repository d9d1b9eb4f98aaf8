"""Designs: what is known about the treatment of unbought rows. Each design has a module."""
