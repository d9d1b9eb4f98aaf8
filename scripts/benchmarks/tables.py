"""The benchmark's tables. They are written once, and kept for later runs."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet
from scipy.special import expit

FEATURES = [f"x{j}" for j in range(15)]
DEPTH, BINS = 6, 64
_FILE_ROWS = 1_000_000


def draw(rows: int, seed: int, precision: str = "double") -> pa.Table:
    """Six features each shift the log odds ratio, so that every node has a real split.

    About half of the rows buy, or MLlib would prune its tree to one leaf that predicts "no".
    """
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(len(FEATURES), rows))
    t = generator.integers(0, 2, x.shape[1:], dtype=np.int32)
    baseline, log_ratio = 0.3 * x[DEPTH], 0.25 * np.sign(x[:DEPTH]).sum(axis=0)
    y = np.asarray(generator.binomial(1, expit(baseline + t * log_ratio)), dtype=np.int32)
    others = {
        "t": t,
        "y": y,
        "hidden": pa.array(t, mask=y == 0),
        "score": (0.5 + 0.1 * np.tanh(x[-1])).astype(np.float32),
        "user": generator.integers(0, _FILE_ROWS // 2, rows),
        "dose": t * generator.uniform(0.8, 1.2, rows),
    }
    stored = x.astype(precision)
    return pa.table(dict(zip(FEATURES, stored, strict=True)) | others)


@dataclass(frozen=True)
class Tables:
    folder: Path
    scale: float

    def size(self, rows: int, small: bool) -> int:
        return round(min(rows // 10, _FILE_ROWS) * self.scale if small else rows * self.scale)

    def path(self, rows: int, small: bool = False, precision: str = "double") -> str:
        rows = self.size(rows, small)
        folder, files = self.folder / f"{precision}s-{rows}", max(2, rows // _FILE_ROWS)
        if not (folder / "_SUCCESS").exists():
            folder.mkdir(parents=True, exist_ok=True)
            for part in range(files):
                table = draw(rows // files, part, precision)
                parquet.write_table(table, folder / f"part-{part}.parquet")
            (folder / "_SUCCESS").touch()
        return str(folder)
