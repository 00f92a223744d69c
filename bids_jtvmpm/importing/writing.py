"""Write the images and sidecars of one session, with nothing that identifies a person."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip

from ..bids.names import stem
from .headers import PUBLISHED
from .progress import Progress, threads
from .scanned_series import BidsFile
from .sources.nifti import load, sidecar_of


def session_folder(labels: Mapping[str, str]) -> PurePosixPath:
    """Return the folder of a session, from the dataset's root."""
    return PurePosixPath(*(f"{key}-{label}" for key, label in labels.items()))


def name_of(target: BidsFile, labels: Mapping[str, str]) -> PurePosixPath:
    """Return the path of an image from its session's folder."""
    name = f"{stem({**labels, **target.entities})}_{target.suffix}.nii.gz"
    return PurePosixPath(target.folder, name)


def _sidecar(target: BidsFile, labels: Mapping[str, str]) -> dict[str, Any]:
    sidecar: dict[str, Any] = {
        key: target.image.header.get(key) for key in PUBLISHED
    } | target.sidecar
    for key in ("B0FieldIdentifier", "B0FieldSource"):
        if isinstance(sidecar[key], list) and len(sidecar[key]) == 1:
            sidecar[key] = sidecar[key][0]
    served = (session_folder(labels) / name_of(one, labels) for one in target.serves)
    sidecar["IntendedFor"] = [f"bids::{path}" for path in served] or None
    sidecar["UncheckedConventions"] = list(dict.fromkeys(target.series.unchecked)) or None
    return {key: value for key, value in sidecar.items() if value is not None}


def _bare_image(target: BidsFile) -> Any:
    """Return the stored values and geometry under a new header: the old one holds free text."""
    source = load(target.image.path)
    try:
        data = np.asarray(source.dataobj.get_unscaled())
    except Exception as error:  # nibabel, gzip and zlib each have their own
        raise target.series.refusal(f"{target.image.path} is truncated ({error})") from None
    data = data.reshape((*target.image.shape, -1), order="F")[..., target.image.volume]
    image = nib.Nifti1Image(data, source.affine, dtype=data.dtype)
    image.set_qform(source.affine, 1)
    image.set_sform(source.affine, 1)
    image.header.set_xyzt_units("mm", "sec")
    scaling = source.dataobj.slope, source.dataobj.inter
    image.header.set_slope_inter(*(target.scale * value for value in scaling))
    return image


def write_session(
    targets: Sequence[BidsFile],
    labels: Mapping[str, str],
    folder: Path,
    cpus: int,
    progress: Progress,
) -> None:
    """Write ``anat`` and ``fmap`` into a folder. The same input gives the same bytes."""
    names = [name_of(target, labels) for target in targets]
    for target, name in zip(targets, names, strict=True):
        if names.count(name) > 1:
            raise target.series.refusal(
                f"it and another image would both be {name}", 'Give it a "Set" in the rules'
            )
        (folder / name).parent.mkdir(parents=True, exist_ok=True)

    def write(target: BidsFile, name: PurePosixPath) -> None:
        with (
            (folder / name).open("wb") as file,
            igzip.IGzipFile("", "wb", compresslevel=2, fileobj=file, mtime=0) as stream,
        ):
            _bare_image(target).to_stream(stream)
        text = json.dumps(_sidecar(target, labels), indent=2, allow_nan=False) + "\n"
        sidecar_of(folder / name).write_text(text, encoding="utf-8")

    with threads(cpus) as pool:
        for done, _ in enumerate(pool.map(write, targets, names), 1):
            progress("writing", done, len(targets))
