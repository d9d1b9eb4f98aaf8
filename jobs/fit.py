"""`spark-submit jobs/fit.py ARGUMENTS` is `hor-spark fit ARGUMENTS`."""

import sys

from hor_spark.cli import main

if __name__ == "__main__":
    main(["fit", *sys.argv[1:]])
