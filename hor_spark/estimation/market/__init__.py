"""Returns that a row's own comparison cannot give: from receipts, or from products by period."""
