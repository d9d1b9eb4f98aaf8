"""Where a run's rows come from: logs to sessionize, or a table."""
