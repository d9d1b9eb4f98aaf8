"""`spark-submit jobs/sessionize.py ARGUMENTS` is `hor-spark sessionize ARGUMENTS`, on Spark."""

import sys

from hor_spark.cli import main
from hor_spark.spark.presence import as_spark_job

if __name__ == "__main__":
    with as_spark_job():
        main(["sessionize", *sys.argv[1:]])
