"""Tables whose own log says which of their files are current: Delta, Iceberg, streaming sinks."""
