"""A fitted model meets data: scores, evaluations, drift and audit samples."""
