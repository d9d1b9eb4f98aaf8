"""`spark-submit jobs/score.py ARGUMENTS` is `hor-spark score ARGUMENTS`."""

import sys

from hor_spark.cli import main

if __name__ == "__main__":
    main(["score", *sys.argv[1:]])
