"""Side models, learned on a bounded sample on the driver and applied on the executors."""
