"""Output folders, and the run folders of `fit` and `run`.

A run is first written whole under `runs/`. Its files are then copied to the top, and
`manifest.json`, replaced last, names it as the current one. No folder is ever renamed.
"""

import json
import os
import secrets
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from hor_spark.errors import InputError
from hor_spark.io.files import PathLike, local_path

FORMAT_VERSION = 1
MANIFEST, MODEL = "manifest.json", "model.json"
_MARKER = "_hor_spark"


def check_output(path: PathLike, kind: str) -> Path:
    """Refuse a folder that holds anything but our own earlier output of this `kind`."""
    folder = local_path(path)
    existing = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if not existing.is_dir():
        raise InputError(f"The output {path} must be a folder, but {existing} is a file.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"The output {path} cannot be written: {existing} is read-only.")
    marker = folder / _MARKER
    ours = marker.is_file() and marker.read_text().strip() == kind
    if folder.exists() and any(folder.iterdir()) and not ours:
        raise InputError(
            f"The output {path} is not empty, and is not a {kind} folder of hor-spark. "
            "Choose a new folder: nothing in this one is overwritten."
        )
    return folder


def claim_output(path: PathLike, kind: str) -> Path:
    """Create the folder, and mark it as ours."""
    folder = check_output(path, kind)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _MARKER).write_text(kind + "\n")
    return folder


def replace_file(file: Path, text: str) -> None:
    """Write a file so that a reader sees the old content or the new, never a part."""
    draft = file.with_name(f".{file.name}.{secrets.token_hex(4)}")
    draft.write_text(text, encoding="utf-8", newline="")
    draft.replace(file)


def as_json(content: Any) -> str:
    return json.dumps(content, indent=2, allow_nan=False) + "\n"


def new_run(output: PathLike) -> Path:
    """A fresh folder under the output's `runs/`. Its name sorts by time."""
    name = f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{secrets.token_hex(3)}"
    run = claim_output(output, "run") / "runs" / name
    run.mkdir(parents=True)
    return run


def publish(run: Path, files: dict[str, str], manifest: dict[str, Any]) -> None:
    head = {"format_version": FORMAT_VERSION, "run": f"runs/{run.name}", "files": sorted(files)}
    for folder in (run, run.parent.parent):
        for name, text in (*files.items(), (MANIFEST, as_json(head | manifest))):
            replace_file(folder / name, text)


def model_file(path: PathLike) -> Path:
    """The model that a path means: the file itself, or a folder's current one."""
    file = local_path(path)
    if (file / MANIFEST).is_file() and (file / "runs").is_dir():
        try:
            file = file / json.loads((file / MANIFEST).read_bytes())["run"]
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{file / MANIFEST} is damaged: it names no run.") from None
    if file.is_dir():
        file = file / MODEL
    if not file.is_file():
        raise InputError(f"There is no model at {path}: {file} does not exist.")
    return file


def visits_of(path: PathLike) -> Path:
    """The table that a folder's current model was fitted to."""
    visits = model_file(path).with_name("visits")
    manifest = visits.with_name(MANIFEST)
    if not visits.is_dir() and manifest.is_file():
        visits = Path(json.loads(manifest.read_bytes()).get("input") or visits)
    if not visits.exists():
        raise InputError(f"{path} holds no visits, so name the table as INPUT.")
    return visits


def write_model(path: PathLike, text: str) -> None:
    file = local_path(path)
    if (file / MANIFEST).exists():
        raise InputError(f"{path} is a run's folder, whose model is not replaced by hand.")
    file = file / MODEL if file.is_dir() or str(path).endswith(("/", os.sep)) else file
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        replace_file(file, text)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"{path} cannot be written: {error}.") from None
