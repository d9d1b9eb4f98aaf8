"""`spark-submit jobs/run.py ARGUMENTS` is `hor-spark run ARGUMENTS`, on Spark."""

import sys

from hor_spark.cli import main
from hor_spark.spark.presence import as_spark_job

if __name__ == "__main__":
    with as_spark_job():
        main(["run", *sys.argv[1:]])
