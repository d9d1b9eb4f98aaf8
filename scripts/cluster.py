"""A standalone master and two workers on loopback, until Ctrl-C: a rehearsal for a real cluster."""

import os
import signal
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import pyspark

HOME, HOST = Path(pyspark.__file__).parent, "127.0.0.1"


def free_port() -> int:
    with socket.create_server((HOST, 0)) as server:
        return server.getsockname()[1]


@contextmanager
def background(command: list[object], log: Path, ready: str) -> Iterator[subprocess.Popen[bytes]]:
    """Waits until the log says `ready`. The process and its children end with the block."""
    loopback = {"SPARK_LOCAL_IP": HOST, "SPARK_HOME": str(HOME), "SPARK_DAEMON_MEMORY": "512m"}
    with log.open("wb") as file:
        process = subprocess.Popen(
            list(map(str, command)),
            stdout=file,
            stderr=subprocess.STDOUT,
            env=os.environ | loopback,
            cwd=log.parent,
            start_new_session=True,
        )
    try:
        deadline = time.monotonic() + 180
        while ready not in log.read_text(errors="replace"):
            if process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{log.stem} did not start:\n{log.read_text()[-3_000:]}")
            time.sleep(0.2)
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextmanager
def standalone(folder: Path) -> Iterator[tuple[str, list[int]]]:
    """Gives the master's URL and the workers' process ids. Logs go to `folder`."""
    port, settings = free_port(), folder / "daemons.conf"
    url = f"spark://{HOST}:{port}"
    settings.write_text("spark.master.rest.enabled false\n")

    def daemon(kind: str, *arguments: object) -> list[object]:
        where = ["--host", HOST, "--webui-port", free_port(), "--properties-file", settings]
        name = f"org.apache.spark.deploy.{kind.lower()}.{kind}"
        return [HOME / "bin" / "spark-class", name, *where, *arguments]

    with ExitStack() as running:
        master = daemon("Master", "--port", port)
        running.enter_context(background(master, folder / "master.log", "elected leader"))
        workers = []
        for name in ("worker-1", "worker-2"):
            worker = daemon(
                "Worker", "--cores", 1, "--memory", "2g", "--work-dir", folder / name, url
            )
            started = background(worker, folder / f"{name}.log", "Successfully registered")
            workers.append(running.enter_context(started).pid)
        yield url, workers


if __name__ == "__main__":
    with TemporaryDirectory() as logs, standalone(Path(logs)) as (master_url, _):
        print(f"--master {master_url}   (logs in {logs})", flush=True)
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with suppress(KeyboardInterrupt):
            signal.pause()
