"""Whom to treat, what that is worth, and what to find out next. The report only words them."""
