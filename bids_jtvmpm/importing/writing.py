"""Write the images and sidecars of one session, with nothing that identifies a person."""

import collections
import json
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip

from ..bids.names import stem
from ..planning.series.scaling import IMAGE_SCALE
from .headers import PUBLISHED
from .progress import Progress, threads
from .scanned_series import BidsFile
from .sources.nifti import load, sidecar_of


def session_folder(labels: Mapping[str, str]) -> PurePosixPath:
    """Return the folder of a session, from the dataset's root."""
    return PurePosixPath(*(f"{key}-{label}" for key, label in labels.items()))


def name_of(file: BidsFile, labels: Mapping[str, str]) -> PurePosixPath:
    """Return the path of an image from its session's folder."""
    name = f"{stem({**labels, **file.entities})}_{file.suffix}.nii.gz"
    return PurePosixPath(file.folder, name)


def _sidecar(file: BidsFile, labels: Mapping[str, str], with_scale: bool) -> dict[str, Any]:
    """Return the fields that may be published, with the links to the files that are served."""
    sidecar: dict[str, Any] = {key: file.image.header.get(key) for key in PUBLISHED}
    sidecar |= file.sidecar | ({} if with_scale else {IMAGE_SCALE: None})
    for key in ("B0FieldIdentifier", "B0FieldSource"):
        if isinstance(sidecar[key], list) and len(sidecar[key]) == 1:
            sidecar[key] = sidecar[key][0]
    served = (session_folder(labels) / name_of(other, labels) for other in file.serves)
    sidecar["IntendedFor"] = [f"bids::{path}" for path in served] or None
    sidecar["UncheckedConventions"] = list(dict.fromkeys(file.series.unchecked)) or None
    return {key: value for key, value in sidecar.items() if value is not None}


def _bare_image(file: BidsFile) -> Any:
    """Return the stored values and geometry under a new header: the old one holds free text."""
    source = load(file.image.path)
    try:
        data = np.asarray(source.dataobj.get_unscaled())
    except Exception as error:  # nibabel, gzip and zlib each have their own
        raise file.series.refusal(f"{file.image.path} is truncated ({error})") from None
    data = data.reshape((*file.image.shape, -1), order="F")[..., file.image.volume]
    image = nib.Nifti1Image(data, source.affine, dtype=data.dtype)
    image.set_qform(source.affine, 1)
    image.set_sform(source.affine, 1)
    image.header.set_xyzt_units("mm", "sec")
    slope = file.scale * source.dataobj.slope
    offset = file.scale * source.dataobj.inter
    image.header.set_slope_inter(slope, offset)
    return image


def write_session(
    files: Sequence[BidsFile],
    labels: Mapping[str, str],
    folder: Path,
    cpus: int,
    progress: Progress,
) -> None:
    """Write ``anat`` and ``fmap`` into a folder. The same input gives the same bytes."""
    names = [name_of(file, labels) for file in files]
    for file, name in zip(files, names, strict=True):
        if names.count(name) > 1:
            raise file.series.refusal(
                f"it and another image would both be {name}", 'Give it a "Set" in the rules'
            )
        (folder / name).parent.mkdir(parents=True, exist_ok=True)

    # A factor that all images of a kind share is no concern of the maps.
    factors = {(file.suffix, file.image.header.get(IMAGE_SCALE, 1)) for file in files}
    factor_counts = collections.Counter(suffix for suffix, _ in factors)

    def write(file: BidsFile, name: PurePosixPath) -> None:
        with (
            (folder / name).open("wb") as raw,
            igzip.IGzipFile("", "wb", compresslevel=2, fileobj=raw, mtime=0) as stream,
        ):
            _bare_image(file).to_stream(stream)
        sidecar = _sidecar(file, labels, factor_counts[file.suffix] > 1)
        text = json.dumps(sidecar, indent=2, allow_nan=False) + "\n"
        sidecar_of(folder / name).write_text(text, encoding="utf-8")

    with threads(cpus) as pool:
        for done, _ in enumerate(pool.map(write, files, names), 1):
            progress("writing", done, len(files))
