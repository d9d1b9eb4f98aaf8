import pytest

from hor_spark.options import StoreOptions
from hor_spark.simulate.store import write_store


@pytest.fixture(scope="session")
def store(spark, tmp_path_factory):
    """Large and plain enough for its audit to find the true split."""
    folder = tmp_path_factory.mktemp("store")
    write_store(spark, folder, StoreOptions(clicks=300_000, base_rate=0.1, audit_share=0.3))
    return folder
