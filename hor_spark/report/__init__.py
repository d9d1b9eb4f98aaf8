"""A fitted model as a summary, text, HTML, CSV and SQL. Never imports PySpark."""
