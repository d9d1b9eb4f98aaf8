"""`spark-submit jobs/sessionize.py ARGUMENTS` is `hor-spark sessionize ARGUMENTS`."""

import sys

from hor_spark.cli import main

if __name__ == "__main__":
    main(["sessionize", *sys.argv[1:]])
