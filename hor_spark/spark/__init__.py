"""The Spark session, and what differs between Spark 3.5, 4 and Connect."""

import warnings

# PySpark says this at every Arrow call. All that we ask of it is tested with pandas 3.
warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas", FutureWarning)
