"""A fitted model on new data: drift, the Qini curve and the value of its policy."""
