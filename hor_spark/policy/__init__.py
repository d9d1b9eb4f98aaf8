"""Whom to treat, what that earns, and what to measure next. `report` puts the results in words."""
