"""`spark-submit jobs/evaluate.py ARGUMENTS` is `hor-spark evaluate ARGUMENTS`."""

import sys

from hor_spark.cli import main

if __name__ == "__main__":
    main(["evaluate", *sys.argv[1:]])
