"""The record of each acquisition: its state, and what its outputs were made from.

A record says ``complete`` only while every output that it lists belongs to one run.
"""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from ..bids.json_files import JsonObject
from ..errors import InputError
from ..pipeline.job import Job
from ..version import __version__
from .files import write_json
from .fingerprint import differences
from .migrations import FORMAT_VERSION, migrated_record, read_versioned
from .names import Names


def read_records(output_dir: Path, participant: str = "*") -> list[JsonObject]:
    """Return the records of one participant or all. One that cannot be read counts as failed."""
    records = []
    for path in sorted(output_dir.glob(f"sub-{participant}/log/sub-*_record.json")):
        try:
            records.append(migrated_record(read_versioned(path)))
        except InputError as error:
            pairs = (pair.split("-", 1) for pair in path.name.split("_") if "-" in pair)
            records.append(
                {"Entities": dict(pairs), "Status": "failed", "Problems": list(error.problems)}
            )
    return records


def _path(output_dir: Path, entities: Mapping[str, str]) -> Path:
    return output_dir / Names(entities).bookkeeping("record.json")


def _read(output_dir: Path, entities: Mapping[str, str]) -> JsonObject:
    path = _path(output_dir, entities)
    return migrated_record(read_versioned(path)) if path.exists() else {}


def _write(output_dir: Path, entities: Mapping[str, str], status: str, **fields: object) -> None:
    header = {"FormatVersion": FORMAT_VERSION, "Version": __version__, "Entities": dict(entities)}
    write_json(_path(output_dir, entities), {**header, "Status": status, **fields})


def mark(
    output_dir: Path, entities: Mapping[str, str], status: str, problems: Sequence[str] = ()
) -> None:
    """Record that work is unfinished, refused or failed, unless earlier work stands complete."""
    with contextlib.suppress(InputError):  # a record that we cannot read is not ours to replace
        old = _read(output_dir, entities)
        if old.get("Status") != "complete" and (old or not _unrecorded(output_dir, entities)):
            _write(
                output_dir,
                entities,
                status,
                Problems=list(problems),
                Outputs=old.get("Outputs", []),
            )


def _unrecorded(output_dir: Path, entities: Mapping[str, str]) -> bool:
    return (output_dir / Names(entities).data("qc.json")).exists()


def is_finished(job: Job) -> bool:
    """Tell whether the work can be skipped. Refuse to replace finished work without consent."""
    entities = job.acquisition.entities
    if job.settings.overwrite:
        return False
    record = _read(job.output_dir, entities)
    if not record and _unrecorded(job.output_dir, entities):
        changes = ["its record is gone"]
    elif record.get("Status") != "complete":
        return False
    elif not (changes := differences(job, record)):
        return all((job.output_dir / name).is_file() for name in record["Outputs"])
    raise InputError(
        f"{_path(job.output_dir, entities)}: finished outputs exist, but {'; '.join(changes)}. "
        "Replace them with --overwrite, or use another output folder."
    )


@contextlib.contextmanager
def staging(job: Job) -> Iterator[Path]:
    """Yield a hidden folder to write into, after removing those of killed runs."""
    prefix = job.output_dir / Names(job.acquisition.entities).bookkeeping("staging-", hidden=True)
    for stale in prefix.parent.glob(f"{prefix.name}*"):
        shutil.rmtree(stale, ignore_errors=True)
    with tempfile.TemporaryDirectory(prefix=prefix.name, dir=prefix.parent) as folder:
        yield Path(folder)


def publish(job: Job, staged: Path, fields: JsonObject) -> None:
    """Replace the acquisition's outputs by the staged ones, and record them as complete."""
    root, entities = job.output_dir, job.acquisition.entities
    new = sorted(str(path.relative_to(staged)) for path in staged.rglob("*") if path.is_file())
    old = []
    with contextlib.suppress(InputError):
        old = _read(root, entities).get("Outputs", [])
    _write(root, entities, "unfinished", Outputs=sorted({*old, *new}))
    for name in old:
        if Path(name).parts[0] == Names(entities).participant.name and ".." not in name:
            (root / name).unlink(missing_ok=True)
    for name in new:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (staged / name).replace(root / name)
    _write(root, entities, "complete", Outputs=new, **fields)
