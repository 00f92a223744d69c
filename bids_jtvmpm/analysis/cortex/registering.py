"""The step that registers the user's T1w image to the maps, and checks that it is this brain."""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ...bids.json_files import JsonObject
from ...derivatives.analysis_record import AnalysisRecord, Order
from ...findings import Finding
from ...geometry.grid import Grid
from ...geometry.heads import register_heads
from ...geometry.itk import to_transform
from ...geometry.outline import DIM_TISSUE, bright
from ...geometry.registration import FixedImage
from ...geometry.volume import Volume
from ...images.reading import read_volume
from ...quality import limits
from ...report.gallery import RED, Gallery, grey_window
from ..placing import require_sides
from ..step import ANATOMY, TISSUE_STEP, Product, Step, registration_name
from ..stored import Stored
from .finding import GivenAnatomy

_CLEAR = ("R1", "MTR")  # the maps that tell GM from WM
_CEILING = 2.0  # times a map's median in the tissue, so that fat and noise do not stretch its range


def anatomy_step(folder: Path, found: Sequence[GivenAnatomy]) -> Step:
    """Return the step for the anatomies that were ``found`` in the user's folder."""
    files = [anatomy.t1w for anatomy in found]
    options = {} if len(files) == 1 else {"folder": folder.name}  # which its finding names
    order = Order(registration_name(ANATOMY), [TISSUE_STEP], options, files)
    return Step(order, functools.partial(_make, folder, files), {"anatomy": folder.name})


def earlier_t1w_grid(record: AnalysisRecord) -> Grid | None:
    """Return the grid of the T1w image that an earlier command has registered, if one has."""
    report = record.steps.get(registration_name(ANATOMY), {}).get("Report", {})
    known = report.get("Anatomy")
    return Grid(tuple(known["Shape"]), np.array(known["Affine"])) if known else None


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


def _register(stored: Stored, t1w: Volume) -> tuple[np.ndarray, float]:
    """Return the (4, 4) matrix from the mm of the maps to those of the T1w image, and its match."""
    brain = None if stored.brain is None else Volume(stored.brain, stored.grid)
    attempts = [
        register_heads(FixedImage.prepare(ours, brain), t1w) for ours in _anatomical(stored)
    ]
    return max(attempts, key=lambda attempt: attempt[1])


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
    matrix, match = _register(stored, t1w)
    product.metrics["anatomy_match"] = match
    product.gallery.add("Anatomy", _picture(stored, t1w, matrix, name, product.gallery))
    is_clear = stored.fitted.keys() & _CLEAR
    if (limits.ANATOMY_MATCH if is_clear else limits.FAINT_ANATOMY_MATCH).level(match):
        product.findings.append(_unlike(name, match))
        return
    product.write_transform(ANATOMY, stored.series, to_transform(matrix))
    product.write_transform(stored.series, ANATOMY, to_transform(np.linalg.inv(matrix)))
    product.facts["Anatomy"] = {
        "T1w": name,
        "Shape": list(t1w.grid.shape),
        "Affine": t1w.grid.affine.tolist(),
    }
