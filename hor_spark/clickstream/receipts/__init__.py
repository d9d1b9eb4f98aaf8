"""From receipts alone to visits, and to the weekly purchases that give the net return."""
