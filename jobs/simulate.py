"""`spark-submit jobs/simulate.py ARGUMENTS` is `hor-spark simulate ARGUMENTS`."""

import sys

from hor_spark.cli import main

if __name__ == "__main__":
    main(["simulate", *sys.argv[1:]])
