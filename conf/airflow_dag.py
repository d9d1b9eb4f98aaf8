"""The nightly run in Airflow 3. It needs apache-airflow-providers-apache-spark.

Its paths are Airflow variables: `hor_spark_job`, `hor_spark_pipeline` and `hor_spark_output`.
"""

from datetime import timedelta

import pendulum
from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.providers.standard.operators.bash import BashOperator
from airflow.sdk import DAG

ZONE = "Asia/Shanghai"  # the pipeline's time_zone
NIGHT, OUTPUT = "{{ last_whole_day(dag_run) }}", "{{ var.value.hor_spark_output }}"


def last_whole_day(run) -> str:
    """`ds` is a date in UTC, and for a cron schedule it is that of the trigger itself."""
    due = pendulum.instance(run.data_interval_end or run.run_after)
    return due.in_timezone(ZONE).subtract(days=1).to_date_string()


with DAG(
    "segments",
    schedule="30 2 * * *",
    start_date=pendulum.datetime(2018, 1, 1, tz=ZONE),
    catchup=False,
    max_active_runs=1,
    user_defined_macros={"last_whole_day": last_whole_day},
):
    fit = SparkSubmitOperator(
        task_id="run",
        application="{{ var.value.hor_spark_job }}",
        application_args=[
            "{{ var.value.hor_spark_pipeline }}",
            "--output",
            OUTPUT,
            "--date",
            NIGHT,
        ],
        execution_timeout=timedelta(hours=3),
    )
    # In cluster mode spark-submit may exit with 0 after a gate has stopped the run.
    published = BashOperator(
        task_id="published",
        bash_command='hor-spark status "$OUTPUT" --date "$NIGHT" --since "$BEGUN"',
        env={"OUTPUT": OUTPUT, "NIGHT": NIGHT, "BEGUN": "{{ dag_run.start_date }}"},
        append_env=True,
    )
    fit >> published
