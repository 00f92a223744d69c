"""The step that registers the user's T1w image to the maps, and checks that it is this brain."""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ...bids.json_files import JsonObject
from ...derivatives.analysis_record import Order
from ...findings import Finding
from ...geometry.edges import detail_correlation
from ...geometry.grid import IDENTITY
from ...geometry.itk import to_transform
from ...geometry.masks import eroded
from ...geometry.outline import DIM_TISSUE, bright
from ...geometry.registration import FixedImage, flattened, register
from ...geometry.volume import Volume
from ...images.reading import read_volume
from ...quality import limits
from ...report.gallery import RED, Gallery, grey_window
from ..placing import require_sides
from ..step import ANATOMY, TISSUE_STEP, Product, Step, registration_name
from ..stored import Stored
from .finding import GivenAnatomy

_CLEAR = ("R1", "MTR")  # the maps that tell GM from WM
_JUDGED_MM = 2.0  # the voxel size at which the two brains are compared
_RIM_VOXELS = 2  # that are left out, since all brains have a similar outline
_DETAIL_MM = (3.0, 12.0)  # the FWHM between which lies the folding that tells people apart
_CEILING = 2.0  # times a map's median in the tissue, so that fat and noise do not stretch its range


def anatomy_step(folder: Path, found: Sequence[GivenAnatomy]) -> Step:
    """Return the step for the anatomies that were ``found`` in the user's folder."""
    files = [anatomy.t1w for anatomy in found]
    order = Order(registration_name(ANATOMY), [TISSUE_STEP], files=files)
    return Step(order, functools.partial(_make, folder, files), {"anatomy": folder.name})


def _missing(folder: Path, t1ws: Sequence[Path], participant: str) -> Finding:
    cause = "FreeSurfer or sMRIPrep has not finished, or its files were not fetched."
    text = f"The folder {folder.name} has no T1w image of {participant}"
    if t1ws:
        cause = "None of them belongs to this session, or to the participant as a whole."
        names = ", ".join(str(path.relative_to(folder)) for path in t1ws)
        text = f"The folder {folder.name} has several anatomies of {participant} ({names})"
    return Finding(
        "warn",
        "anatomy_missing",
        f"{text}, so its regions and cortex are left out.",
        cause,
        f"Give --anatomy the folder that holds one {participant}/mri/orig.mgz or "
        f"{participant}/anat/{participant}_desc-preproc_T1w.nii.gz, and run again.",
    )


def _unlike(t1w: str, match: float) -> Finding:
    return Finding(
        "warn",
        "anatomy_unregistered",
        f"{t1w} does not match these maps (correlation {match:.2f}), so its regions and cortex are "
        "left out.",
        "It shows another person, is mirrored, or is turned very far. Without an R1 or MTR map, "
        "the maps may also show too little anatomy.",
        "Look at it in the report, and check whose scan it is. Then run again with the right one.",
    )


def _anatomical(stored: Stored) -> Iterator[Volume]:
    """Yield what shows the anatomy: R1 or MTR, or for want of these R2* and then the intercept."""
    name = next((name for name in (*_CLEAR, "R2star") if name in stored.fitted), None)
    if name:
        tissue = bright(stored.intercept.data, DIM_TISSUE)
        values = stored.fitted[name].values * tissue
        yield Volume(values.clip(0, _CEILING * np.median(values[tissue]), out=values), stored.grid)
    if name not in _CLEAR:
        yield stored.intercept


def _match(fixed: FixedImage, flat: Volume, matrix: np.ndarray) -> float:
    """Return how well the folding of a flattened T1w image shows in ours, in either contrast."""
    size = _JUDGED_MM * fixed.scale
    ours = fixed.at(size)
    theirs = ours.with_data(flat.coarsened(size).resampled(ours.grid, matrix))
    inside = eroded(fixed.core.labels_on(ours.grid) & (theirs.data > 0), _RIM_VOXELS)
    return abs(detail_correlation(theirs, ours, inside, *np.multiply(_DETAIL_MM, fixed.scale)))


def _attempts(stored: Stored, t1w: Volume) -> Iterator[tuple[np.ndarray, float]]:
    """Yield (4, 4) matrices from the mm of the maps to those of the T1w image, with their match.

    The headers may come from another day, so a second search starts from the heads' centres.
    """
    for ours in _anatomical(stored):
        brain = None if stored.brain is None else ours.with_data(stored.brain)
        fixed = FixedImage.prepare(ours, brain)
        flat = flattened(t1w, fixed.scale)
        centred = np.eye(4)
        centred[:3, 3] = FixedImage.prepare(t1w).core.points().mean(0) - fixed.core.points().mean(0)
        for start in (IDENTITY, centred):
            matrix = start @ register(fixed, t1w.placed(start), flat.placed(start)).matrix
            yield matrix, _match(fixed, flat, matrix)


def _picture(
    stored: Stored, t1w: Volume, matrix: np.ndarray, name: str, gallery: Gallery
) -> Iterator[JsonObject]:
    backdrop = stored.backdrop(stored.brain)
    view = backdrop.view
    planes = [t1w.resampled(grid, matrix) for grid in view.grids()]
    lines = [(view.edges(view.cut(next(_anatomical(stored)).data)), RED)]
    picture = view.picture(planes, grey_window(planes, backdrop.inside), "gray", lines)
    yield {
        "Title": "Your T1w image",
        "File": gallery.save(picture, "anatomy"),
        "Caption": f"{name} after its registration, under the edges of the maps.",
    }


def _make(folder: Path, t1ws: Sequence[Path], stored: Stored, product: Product) -> None:
    if len(t1ws) != 1:
        product.findings.append(_missing(folder, t1ws, str(stored.names.participant)))
        return
    require_sides(stored.header)
    t1w, name = read_volume(t1ws[0]), str(t1ws[0].relative_to(folder))
    matrix, match = max(_attempts(stored, t1w), key=lambda attempt: attempt[1])
    product.metrics["anatomy_match"] = match
    product.gallery.add("Anatomy", _picture(stored, t1w, matrix, name, product.gallery))
    is_clear = stored.fitted.keys() & _CLEAR
    if (limits.ANATOMY_MATCH if is_clear else limits.FAINT_ANATOMY_MATCH).level(match):
        product.findings.append(_unlike(name, match))
        return
    product.write_transform(ANATOMY, stored.series, to_transform(matrix))
    product.write_transform(stored.series, ANATOMY, to_transform(np.linalg.inv(matrix)))
    product.facts["Anatomy"] = {"T1w": name}
