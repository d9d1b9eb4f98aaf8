"""The records of a fitted tree or forest, and their JSON form. Never imports PySpark."""
