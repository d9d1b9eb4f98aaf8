import json
import subprocess
import sys

import pytest
from pyspark.ml import Pipeline
from pyspark.ml.feature import SQLTransformer
from pyspark.ml.tuning import CrossValidator, ParamGridBuilder

from hor_spark import InputError
from hor_spark.ml import HOREstimator, QiniEvaluator
from tests.samples import MIXED, QUICK_JVM, fit, mixed_table

TABLE = mixed_table(3, 6_000)
COLUMNS = {"treatment": "t", "outcome": "y"}


def test_a_pipeline_saved_here_scores_the_same_in_another_process(spark, tmp_path):
    TABLE.to_parquet(tmp_path / "rows.parquet")
    frame = spark.read.parquet(str(tmp_path / "rows.parquet"))
    doubled = SQLTransformer(statement="SELECT *, 2 * whole AS doubled FROM __THIS__")
    pipeline = Pipeline(
        stages=[doubled, HOREstimator(**COLUMNS, features=["doubled", "colour"], max_depth=2)]
    )
    pipeline.save(str(tmp_path / "unfitted"))
    fitted = Pipeline.load(str(tmp_path / "unfitted")).fit(frame)
    direct = fit(TABLE.assign(doubled=2 * TABLE.whole), "doubled,colour", max_depth=2)
    assert fitted.stages[-1].model.summary() == direct.summary()
    fitted.save(str(tmp_path / "fitted"))
    program = f"""
import json
from pyspark.ml import PipelineModel
from hor_spark.spark.session import get_spark
rows = get_spark({{"spark.driver.defaultJavaOptions": "{QUICK_JVM}"}}).read.parquet("rows.parquet")
scored = PipelineModel.load("fitted").transform(rows)
print(json.dumps(scored.select("hor_segment", "hor_effect").collect()))
"""
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-2_000:]
    here = fitted.transform(frame).select("hor_segment", "hor_effect").collect()
    assert json.loads(done.stdout) == [list(row) for row in here] and len(set(here)) > 1


def test_cross_validation_prefers_the_tree_that_ranks(spark):
    estimator, evaluator = HOREstimator(**COLUMNS, features=MIXED), QiniEvaluator(**COLUMNS)
    grid = ParamGridBuilder().addGrid(estimator.max_depth, [0, 1]).build()
    frame = spark.createDataFrame(TABLE)
    tuner = CrossValidator(estimator=estimator, estimatorParamMaps=grid, evaluator=evaluator)
    settings = spark.sql("SET").collect()
    tuned = tuner.setNumFolds(2).setSeed(0).setParallelism(2).fit(frame)
    assert spark.sql("SET").collect() == settings
    assert tuned.avgMetrics[0] == 0 < tuned.avgMetrics[1]
    (qini,) = tuned.bestModel.model.evaluate(TABLE)["qini"]
    assert evaluator.evaluate(tuned.transform(frame)) == pytest.approx(qini["area"]["estimate"])


def test_mistakes_show_before_any_job():
    with pytest.raises(InputError, match="mean 'max_depth'"):
        HOREstimator(maxDepth=2)
    with pytest.raises(InputError, match="mean 'treatment'"):
        QiniEvaluator(treatmentCol="t")
