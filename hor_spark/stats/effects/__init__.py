"""The effects that a tree can compare between segments, one to a module."""
