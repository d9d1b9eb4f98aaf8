"""The Spark session, and what differs between Spark 3.5, 4 and Connect."""

import warnings

# PySpark warns of this at every Arrow call. Everything that we use is tested with pandas 3.
warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas", FutureWarning)
