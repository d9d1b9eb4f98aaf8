"""Applying a fitted model to data: scores, evaluations, policies and audit samples."""
