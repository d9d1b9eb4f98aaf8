import pytest

from hor_spark.options import StoreOptions
from tests.samples import store_in


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """Large and plain enough for its audit to find the true split."""
    folder = tmp_path_factory.mktemp("store")
    store_in(folder, StoreOptions(clicks=300_000, base_rate=0.1, audit_share=0.3))
    return folder
