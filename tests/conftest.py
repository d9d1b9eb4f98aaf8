import gc
import os
import shutil
import socket
import subprocess
import tempfile
from importlib.metadata import version
from pathlib import Path

import psycopg
import pytest
from hypothesis import HealthCheck, settings

from hor_spark.backends.engine_choice import opened
from hor_spark.options import EngineOptions
from tests import programs
from tests.object_store import new_bucket, object_store
from tests.samples import QUICK_JVM

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

ROOT = Path(__file__).parent.parent
# Arrow reads this once, when it first meets S3. No test may ask a cloud who it is.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


_NEEDS = {"spark": "spark", "s3": "service", "postgresql": "service", "browser": "service"}
# Parts of the names of the simulations that are drills, since CI has no time for them.
_LONG_SIMULATIONS = (
    *("meets_its_targets[store:", "meets_its_targets[logs:", "allows[elasticity: false split"),
    *("allows[witnesses: covered on sale days", "allows[false split: placebo, two columns"),
    *("allows[false certified split: 20M", "match_the_spread_over_new_data_sets[4"),
    *("planned_experiments_settle_most_cases", "allows[elasticity: covered"),
    *("allows[witnesses: false split, unequal", "allows[clusters: a category behind"),
)
# The same for the slowest runs on Spark. Other tests take the same passes there.
_LONG_ON_SPARK = (
    *("test_the_returns_are_those_by_hand[spark", "test_a_window_slides_and_a_changed_file"),
    *("supply_the_columns[spark-visits", "test_the_policys_value_equals_a_sum_over_rows"),
    *("test_so_are_those_of_logs", "test_each_pack_size_has_its_own_regular_price"),
    *("poisson_regressions[spark-frame5", "poisson_regressions[spark-frame6"),
    *("test_one_depth_gives_the_risk_ratio_in_other_words", "test_fields_that_are_always_null"),
    *("test_refunds_that_fire_twice_or_say_little", "test_days_end_at_the_stores_midnight"),
    *("test_joins_that_fail_are_said_first", "test_the_export_as_json", "test_a_json_array_is"),
    *("test_broadcasting_markets_changes_nothing", "test_collapsing_like_rows_changes_nothing"),
    *("test_drift_names_the_segment_that_changed", "test_no_segment_lacks_a_change_in_price"),
    *("test_a_name_stands_for_an_id", "test_any_partitioning_gives_the_same_model[5"),
    *("equal_the_pandas_oracle[2", "equal_the_pandas_oracle[3", "test_refunds_take_purchases_back"),
    *("test_partitioning_cannot_change_the_model", "poisson_regressions[spark-frame3"),
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark each test by the fixtures that it uses, or that its parameters name."""
    for item in items:
        given = item.callspec.params.values() if hasattr(item, "callspec") else ()
        for name in (*item.fixturenames, *(own for own in given if isinstance(own, str))):
            if name in _NEEDS:
                item.add_marker(_NEEDS[name])
        is_listed = any(part in item.name for part in _LONG_ON_SPARK)
        is_long = is_listed or item.get_closest_marker("spark_as_drill")
        is_twin = is_long and item.get_closest_marker("spark")
        if is_twin or any(part in item.name for part in _LONG_SIMULATIONS):
            item.add_marker("drill")


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks all that the tests import


@pytest.fixture(scope="session")
def mounted(tmp_path_factory):
    """The folder that the session's Hadoop knows as viewfs://test/mount."""
    return tmp_path_factory.mktemp("mounted")


@pytest.fixture(scope="session")
def spark(mounted, tmp_path_factory):
    """Real Spark, in a time zone with daylight saving that no result may depend on."""
    from hor_spark.spark.session import get_spark

    # Compiling a query takes longer than running it on so few rows. The tests that start a Spark of
    # their own, and all on Spark 3.5, still compile theirs.
    interpreted = {
        "spark.sql.codegen.wholeStage": "false",
        "spark.sql.codegen.factoryMode": "NO_CODEGEN",
    }
    session = get_spark(
        ({} if version("pyspark").startswith("3.") else interpreted)
        | {
            "spark.master": "local[2]",
            "spark.sql.shuffle.partitions": "2",
            "spark.sql.session.timeZone": "America/New_York",
            "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
            "spark.hadoop.fs.viewfs.mounttable.test.link./mount": mounted.as_uri(),
            "spark.sql.maxPlanStringLength": "1000",
            "spark.driver.defaultJavaOptions": f"{QUICK_JVM} -XX:ReservedCodeCacheSize=512m",
        }
    )
    yield session
    session.stop()


@pytest.fixture(params=["local", "spark"])
def engine(request):
    if request.param == "spark":
        request.getfixturevalue("spark")
    return request.param


@pytest.fixture
def database(engine):
    with opened(engine, EngineOptions()) as own:
        yield own


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    """A real object store on loopback. Gives the environment in which clients find it."""
    with object_store(tmp_path_factory.mktemp("s3")) as environment:
        yield environment


@pytest.fixture
def bucket(s3, monkeypatch):
    for name, value in s3.items():
        monkeypatch.setenv(name, value)
    return new_bucket(s3)


@pytest.fixture(scope="session")
def postgresql():
    """A server on loopback. It refuses to run as root."""
    initdb, folder = programs.find("initdb"), tempfile.mkdtemp()
    user = "nobody" if os.geteuid() == 0 else None
    if user:
        shutil.chown(folder, user)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]

    def call(program, *arguments):
        command = [initdb.with_name(program), "-D", "data", *arguments]
        subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

    call("initdb", "-U", "test", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync")
    call("pg_ctl", "start", "-w", "-l", "log", "-o", f"-h 127.0.0.1 -p {port} -k {folder}")
    try:
        with psycopg.connect(
            host="127.0.0.1", port=port, user="test", dbname="postgres", autocommit=True
        ) as link:
            link.execute("SET TIME ZONE 'Asia/Kolkata'")
            yield link
    finally:
        call("pg_ctl", "stop", "-m", "immediate")
        shutil.rmtree(folder)


@pytest.fixture(scope="session")
def public_data():
    folder = Path(os.environ.get("HOR_SPARK_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent; docs/results.md says how to get them")
    return folder


@pytest.fixture
def cli(capsys):
    """Run the command in this process. Returns its exit status, stdout and stderr."""
    from hor_spark.cli.commands import main

    def call(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code, *capsys.readouterr())

    return call
