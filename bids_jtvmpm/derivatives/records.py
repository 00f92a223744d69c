"""The record of each acquisition: its state, and what its outputs were made from.

A record says ``complete`` only while every output that it lists belongs to one run.
"""

import contextlib
import shutil
import tempfile
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

from ..bids.json_files import JsonObject
from ..bids.names import stem
from ..errors import InputError
from ..pipeline.job import Job
from ..version import __version__
from .files import locked, write_json
from .fingerprint import differences
from .migrations import FORMAT_VERSION, read_record
from .names import Names
from .present_state import SUPERSEDED, has_lost_images, is_unplanned, replacements, stands


def read_records(output_dir: Path, participant: str = "*") -> list[JsonObject]:
    """Return the records of one participant or all. One that cannot be read counts as failed."""
    records = []
    for path in sorted(output_dir.glob(f"sub-{participant}/log/sub-*_record.json")):
        try:
            records.append(read_record(path))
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
    return read_record(path) if path.exists() else {}


def _write(output_dir: Path, entities: Mapping[str, str], status: str, **fields: object) -> None:
    header = {"FormatVersion": FORMAT_VERSION, "Version": __version__, "Entities": dict(entities)}
    write_json(_path(output_dir, entities), {**header, "Status": status, **fields})


def lock(output_dir: Path, entities: Mapping[str, str]) -> contextlib.AbstractContextManager[None]:
    """Return the lock that whoever changes an acquisition's record or outputs must hold."""
    return locked(output_dir / Names(entities).bookkeeping("lock", hidden=True))


def mark(
    output_dir: Path,
    entities: Mapping[str, str],
    status: str,
    problems: Sequence[str] = (),
    replacing: bool = False,
) -> None:
    """Record that work is unfinished, refused, failed or superseded.

    Complete work is left as it is. If this attempt is ``replacing`` it, it no longer stands.
    """
    with contextlib.suppress(InputError):  # a record that we cannot read is not ours to replace
        old = _read(output_dir, entities)
        if old.get("Status") == "complete":
            if replacing or not stands(old):
                since = {"Status": status, "Problems": list(problems)}
                write_json(_path(output_dir, entities), old | {"Since": since})
        elif old or not _unrecorded(output_dir, entities):
            outputs = old.get("Outputs", [])
            _write(output_dir, entities, status, Problems=list(problems), Outputs=outputs)


def take_up(job: Job) -> None:
    """Let finished work stand again, since a command has asked for exactly that."""
    root, entities = job.output_dir, job.acquisition.entities
    replaced = job.acquisition.name in replacements(read_records(root, entities["sub"]))
    if replaced or not stands(_read(root, entities)):
        with lock(root, entities):
            record = _read(root, entities) | {"Time": time.time()}
            record.pop("Since", None)
            write_json(_path(root, entities), record)


def retire_unplanned(
    bids_dir: Path,
    output_dir: Path,
    participant: str,
    planned: Collection[str],
    sessions: Collection[str],
) -> bool:
    """Retire the records of acquisitions that a run no longer finds, and tell if there were any.

    A refusal is forgotten. Finished work may only be filtered out this time, so it is superseded
    only if its images are gone. ``planned`` are the names that the run has found in ``sessions``.
    """
    retired = False
    for record in read_records(output_dir, participant):
        entities = record["Entities"]
        if not is_unplanned(record, planned, sessions):
            continue
        if record["Status"] in ("refused", "failed") and record.get("Outputs") == []:
            _path(output_dir, entities).unlink(missing_ok=True)
            retired = True
        elif stands(record) and has_lost_images(record, bids_dir):
            with lock(output_dir, entities):
                gone = ["Some of its images are no longer in the dataset."]
                mark(output_dir, entities, SUPERSEDED, gone, replacing=True)
            retired = True
    return retired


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


def _check_unclaimed(job: Job, names: set[str]) -> None:
    """Refuse to write over the outputs of another acquisition, which an earlier command made."""
    for record in read_records(job.output_dir, job.acquisition.entities["sub"]):
        if claimed := names.intersection(record.get("Outputs", ())):
            raise InputError(
                f"{job.output_dir / min(claimed)}: belongs to {stem(record['Entities'])}, and "
                f"{job.acquisition.name} would replace it. Process both in one command, which "
                "names them apart, or use another output folder."
            )


def publish(job: Job, staged: Path, fields: JsonObject) -> None:
    """Replace the acquisition's outputs by the staged ones, and record them as complete."""
    root, entities = job.output_dir, job.acquisition.entities
    new = sorted(str(path.relative_to(staged)) for path in staged.rglob("*") if path.is_file())
    old = []
    with contextlib.suppress(InputError):
        old = _read(root, entities).get("Outputs", [])
    _check_unclaimed(job, set(new) - set(old))
    _write(root, entities, "unfinished", Outputs=sorted({*old, *new}))
    for name in old:
        if Path(name).parts[0] == Names(entities).participant.name and ".." not in name:
            (root / name).unlink(missing_ok=True)
    for name in new:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (staged / name).replace(root / name)
    _write(root, entities, "complete", Outputs=new, Time=time.time(), **fields)
