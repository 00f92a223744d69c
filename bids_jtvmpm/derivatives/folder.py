"""Check and set up the output folder."""

import os
import tempfile
import urllib.parse
from pathlib import Path

from ..dataset.jsonfiles import read_object
from ..errors import Exit, InputError
from ..version import __version__
from .files import write_json, write_text
from .names import BIDSIGNORE

APP = "bids-jtvmpm"


def cannot_write(path: Path, error: OSError) -> InputError:
    """Return the refusal for a folder that is unwritable or full."""
    return InputError(
        f"{path}: cannot be written ({error.strerror}). Free some space or choose another output "
        "folder; in a container, mount it writable for your uid.",
        code=Exit.CANNOT_WRITE,
    )


def check_separate(bids_dir: Path, output_dir: Path) -> None:
    """Refuse an output folder that would put files into the raw dataset or another tool's."""
    raw, out = bids_dir.resolve(), output_dir.resolve()
    same = out.exists() and raw.exists() and out.samefile(raw)  # also through two mounts
    if same or (out.is_relative_to(raw) and not out.is_relative_to(raw / "derivatives")):
        raise InputError(
            f"{output_dir}: is part of the input dataset, which is never written to. Use "
            f"{bids_dir / 'derivatives' / APP} or a folder elsewhere.",
            code=Exit.CANNOT_WRITE,
        )
    if (description := out / "dataset_description.json").is_file():
        makers = read_object(description).get("GeneratedBy")
        if not isinstance(makers, list) or not any(
            isinstance(m, dict) and m.get("Name") == APP for m in makers
        ):
            raise InputError(
                f"{output_dir}: holds a dataset that {APP} did not make. Choose an empty folder.",
                code=Exit.CANNOT_WRITE,
            )


def prepare(bids_dir: Path, output_dir: Path) -> None:
    """Create the folder and its description, unless another job has."""
    link = urllib.parse.quote(
        os.fsencode(os.path.relpath(bids_dir.resolve(), output_dir.resolve()))
    )
    description = {
        "Name": "Multi-parameter maps",
        "BIDSVersion": "1.10.1",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": APP, "Version": __version__}],
        "DatasetLinks": {"raw": link},
    }
    try:
        output_dir.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=output_dir, buffering=0) as probe:
            probe.write(b"probe")
        if not (output_dir / ".bidsignore").exists():
            write_text(output_dir / ".bidsignore", "\n".join(BIDSIGNORE) + "\n")
        if not (output_dir / "dataset_description.json").exists():
            write_json(output_dir / "dataset_description.json", description)
    except OSError as error:
        raise cannot_write(output_dir, error) from None
