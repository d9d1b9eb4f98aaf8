"""The machine and the process that a job runs in: memory, signals and scratch folders."""
