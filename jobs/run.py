"""`spark-submit jobs/run.py ARGUMENTS` is `hor-spark run ARGUMENTS`."""

import sys

from hor_spark.cli import main

if __name__ == "__main__":
    main(["run", *sys.argv[1:]])
