"""Money: each row's amounts, and what a node's rows would bring in each arm."""
