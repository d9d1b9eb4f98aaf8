"""Money: each row's prices and costs, and what a node's rows would earn in each arm."""
