"""Scoring a file from the command line, beside DuckDB with the model's exported SQL.

Each side is a process of its own, whose peak memory is printed with its time.
"""

import re
import subprocess
import sys
from functools import partial

from pyarrow import parquet

from hor_spark import HORTree
from scripts.benchmarks.race import Pair, Race, require
from scripts.benchmarks.tables import FEATURES, Tables, draw

ROWS = 20_000_000
_BY_SQL = "import duckdb; duckdb.sql(sys.argv[1])"
_OURS = "from hor_spark.cli import main; main(sys.argv[1:])"
# A child's own count of its peak would begin at its parent's, so it is read from /proc.
_TELLING_ITS_PEAK = (
    "import atexit, sys; atexit.register(lambda: print(open('/proc/self/status').read()))"
)


def from_the_command_line(tables: Tables) -> Race:
    tree = HORTree(treatment="t", outcome="y", features=FEATURES, price=10, contact_cost=0.1)
    model, output = tree.fit(draw(200_000, seed=0)), tables.folder / "scores.parquet"
    model.save(stored := tables.folder / "scoring-model.json")
    tables.path(ROWS)

    def process(name: str, program: str, arguments: list[str], small: bool) -> None:
        output.unlink(missing_ok=True)
        command = [own.replace("INPUT", tables.path(ROWS, small)) for own in arguments]
        program = f"{_TELLING_ITS_PEAK}; {program}"
        printed = subprocess.check_output([sys.executable, "-c", program, *command], text=True)
        is_whole = parquet.read_metadata(output).num_rows == tables.size(ROWS, small)
        require(is_whole, f"{name} did not write every row")
        (kilobytes,) = re.findall(r"VmHWM:\s*(\d+)", printed)
        print(f"{name}: {int(kilobytes) * 1024 / 1e6:,.0f} MB at its peak", file=sys.stderr)

    added = (f"{model.to_sql('duckdb', name)} AS {name}" for name in ("hor_segment", "hor_effect"))
    query = f"COPY (SELECT *, {', '.join(added)} FROM 'INPUT/*.parquet') TO '{output}'"
    files = [str(stored), "INPUT", "--output", str(output)]
    score, policy, rival = "`score`, 20M rows", "`policy --output`, 20M rows", "the SQL on DuckDB"
    sides = {
        rival: (_BY_SQL, [query]),
        score: (_OURS, ["--quiet", "score", *files]),
        policy: (_OURS, ["--quiet", "policy", *files, "--budget", "100000"]),
    }
    contenders = {name: partial(process, name, *side) for name, side in sides.items()}
    return Race(dict(contenders), [Pair(score, (rival,), 1), Pair(policy, (score,), 1.5)])
