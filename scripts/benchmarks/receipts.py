"""A whole run on receipts in process, and on ten times as many: its time and its peak memory."""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory


def measured(*arguments: object) -> tuple[float, float]:
    """Run the command, and return its seconds and its peak memory in GB."""
    command = [
        sys.executable,
        "-m",
        "hor_spark",
        "--quiet",
        *map(str, arguments),
        "--engine",
        "local",
    ]
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{arguments[0]} failed.")
    return time.perf_counter() - start, usage.ru_maxrss / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--households", type=int, default=5_000, help="of the smaller store")
    parser.add_argument("--memory-limit", default="2GB")
    arguments = parser.parse_args()
    print("| households | seconds | over the first | peak GB |\n|---|---|---|---|")
    first = None
    for households in (arguments.households, 10 * arguments.households):
        with TemporaryDirectory() as name:
            store, output = Path(name, "store"), Path(name, "out")
            measured("simulate", "--clicks", 100, "--households", households, "--output", store)
            options = (
                "--source",
                store,
                "--output",
                output,
                "--memory-limit",
                arguments.memory_limit,
            )
            seconds, peak = measured("run", "receipts", *options)
        first = first or seconds
        print(
            f"| {households:,} | {seconds:.0f} | {seconds / first:.1f} | {peak:.1f} |", flush=True
        )


if __name__ == "__main__":
    main()
