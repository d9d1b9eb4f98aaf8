"""The Spark session, and what differs between Spark 3.5, 4 and Connect."""
