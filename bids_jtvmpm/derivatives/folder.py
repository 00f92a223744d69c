"""Check and set up the output folder."""

import os
import re
import tempfile
import urllib.parse
from collections.abc import Iterable, Sequence
from pathlib import Path

from ..bids.json_files import read_object
from ..errors import Exit, InputError
from ..version import __version__
from .bidsignore import ignore_in_validation
from .files import write_json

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


def _input_datasets(bids_dir: Path, derivatives: Sequence[Path]) -> dict[str, Path]:
    """Return the folders that are read, by the names that BIDS URIs give them."""
    named = {"raw": bids_dir}
    for folder in derivatives:
        name = re.sub(r"[^\w.+-]", "-", folder.name, flags=re.ASCII) or "derivatives"
        if folder not in named.values():
            named[name if name not in named else f"{name}-{len(named)}"] = folder
    return named


def source_uris(bids_dir: Path, derivatives: Sequence[Path], paths: Iterable[Path]) -> list[str]:
    """Return the BIDS URIs of those paths that lie in the raw dataset or in ``--derivatives``."""
    named = _input_datasets(bids_dir, derivatives)
    deepest_first = sorted(named, key=lambda name: -len(named[name].parts))
    return [
        f"bids:{name}:{path.relative_to(named[name]).as_posix()}"
        for path in paths
        if (name := next((one for one in deepest_first if path.is_relative_to(named[one])), None))
    ]


def _add_links(path: Path, links: dict[str, str]) -> None:
    """Link the datasets that this run is the first to read."""
    description = read_object(path)
    known = description.get("DatasetLinks")
    if isinstance(known, dict) and links.keys() - known.keys():
        write_json(path, description | {"DatasetLinks": links | known})


def prepare(bids_dir: Path, output_dir: Path, derivatives: Sequence[Path] = ()) -> None:
    """Create the folder and its description, unless another job has."""
    if output_dir.resolve() in (folder.resolve() for folder in derivatives):
        raise InputError(
            f"{output_dir}: is also given with --derivatives, and an input is never written to. "
            "Choose another output folder.",
            code=Exit.CANNOT_WRITE,
        )
    links = {
        name: urllib.parse.quote(os.fsencode(os.path.relpath(path.resolve(), output_dir.resolve())))
        for name, path in _input_datasets(bids_dir, derivatives).items()
    }
    description = {
        "Name": "Multi-parameter maps",
        "BIDSVersion": "1.10.1",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": APP, "Version": __version__}],
        "DatasetLinks": links,
    }
    try:
        output_dir.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=output_dir, buffering=0) as probe:
            probe.write(b"probe")
        ignore_in_validation(output_dir)
        if not (output_dir / "dataset_description.json").exists():
            write_json(output_dir / "dataset_description.json", description)
        elif derivatives:
            _add_links(output_dir / "dataset_description.json", links)
    except OSError as error:
        raise cannot_write(output_dir, error) from None
