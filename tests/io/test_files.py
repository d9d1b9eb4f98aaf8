import datetime
import gzip

import pyarrow as pa
import pytest

from hor_spark import InputError
from hor_spark.frames import to_arrow
from hor_spark.io.tables import opened
from tests.samples import fit

TEXT = """n,x,code,flag,day,note
1,1.5,007,TRUE,2018-03-01,"a,""b""
c"
NA, -inf ,123e456789,false,,NA
"""
ROWS = [
    {
        "n": 1,
        "x": 1.5,
        "code": "007",
        "flag": True,
        "day": datetime.date(2018, 3, 1),
        "note": 'a,"b"\nc',
    },
    {"n": None, "x": float("-inf"), "code": "123e456789", "flag": False, "day": None, "note": "NA"},
]


def rows(path, engine):
    with opened(path, engine) as table:
        return (table if isinstance(table, pa.Table) else to_arrow(table)).to_pylist()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("plain [1].csv", TEXT.encode()),
        ("packed.csv.gz", gzip.compress(TEXT.encode())),
        ("bom.csv", TEXT.encode("utf-8-sig")),
        ("tabs.tsv", TEXT.replace(",", "\t").replace("a\t", "a,").encode()),
        ("semicolons.csv", TEXT.replace(",", ";").replace("a;", "a,").encode()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_both_engines_read_the_same_values(engine, tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert rows(tmp_path / name, engine) == ROWS


def test_parts_are_matched_by_name(engine, tmp_path):
    (tmp_path / "a.csv").write_text("a,b\n1,x\n")
    (tmp_path / "b.csv").write_text("b,a\ny,2.5\n")
    for path in (tmp_path, tmp_path / "*.csv"):
        assert sorted(rows(path, engine), key=str) == [{"a": 1.0, "b": "x"}, {"a": 2.5, "b": "y"}]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("ragged.csv", b"t,y,x,z\n0,1,2,3\n1,0,2\n"),
        ("empty.csv", b""),
        ("cut.csv.gz", gzip.compress(b"t,y,x\n" + b"0,1,2\n" * 400_000)[:-200]),
        ("cut.parquet", b"PAR1 and no more"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_broken_files_are_named(engine, tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=name):
        fit(tmp_path / name, engine=engine)
