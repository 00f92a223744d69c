"""The step for an atlas that lies on the participant: its regions as the visits agree on them."""

import functools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...derivatives.analysis_record import Order
from ...geometry.itk import resample
from ...geometry.volume import Volume
from ...optional_steps import NotApplicable
from ..atlases import Found, report_regions
from ..regions import Region, usable_regions
from ..step import TISSUE_STEP, Product, Step
from ..stored import Stored, StoredAcquisition
from .person import StoredPerson

_WEIGHTS = re.compile(r"_label-(\d+)_probseg")


def _images(visit: StoredAcquisition, step: str) -> list[Path]:
    outputs = visit.record.steps.get(step, {}).get("Outputs", [])
    return [Path(name) for name in outputs if name.endswith(".nii.gz")]


def own_atlas_step(title: str, setting: str, visits: Sequence[StoredAcquisition]) -> Step:
    """Return the step for an atlas that each visit's own analysis has placed."""
    name = f"Atlas {title}"
    files = sorted(visit.root / path for visit in visits for path in _images(visit, name))
    return Step(
        Order(name, [TISSUE_STEP], files=files),
        functools.partial(_make, title, name),
        {"atlas": [setting]},
    )


def _placed(person: StoredPerson, visit: Stored, path: Path, labels: bool) -> np.ndarray:
    image = Volume(visit.image(path), visit.grid)
    return resample(image, person.grid, person.to_visit(visit), person.threads, labels)


def _voted(person: StoredPerson, step: str) -> np.ndarray:
    """Return the label that most of the visits give each voxel, or 0."""
    votes = [_placed(person, one, _images(one, step)[0], True) for one in person.visits]
    labels = np.zeros(person.grid.shape, np.uint32)
    for vote in votes:
        has_majority = 2 * np.sum([vote == other for other in votes], 0, np.uint16) > len(votes)
        labels[has_majority] = vote[has_majority]
    return labels


def _averaged(person: StoredPerson, step: str, label: int) -> Region:
    """Return the mean weights of one probabilistic region."""
    total = np.zeros(person.grid.shape, np.float32)
    for visit in sorted(person.visits, key=lambda visit: visit.name):
        for path in _images(visit, step):
            if f"_label-{label}_probseg" in path.name:
                total += _placed(person, visit, path, False)
    voxels = np.flatnonzero(total)
    return Region(voxels, total.take(voxels) / len(person.visits))


def _make(title: str, step: str, person: Stored, product: Product) -> None:
    assert isinstance(person, StoredPerson)
    if not all(_images(visit, step) for visit in person.visits):
        raise NotApplicable("not every visit has its regions")
    rows = [row for visit in person.visits for row in visit.record.steps[step]["Rows"]]
    names = {label: region for _, region, label, *_ in rows}
    if _WEIGHTS.search(_images(person.visits[0], step)[0].name):
        regions = {k: _averaged(person, step, k).without_wild(person.maps) for k in sorted(names)}
    else:
        regions = usable_regions(_voted(person, step), person.maps, person.pool)
    if not any(len(region.voxels) for region in regions.values()):
        raise NotApplicable("the visits agree on no region in the brain")
    report_regions(title, Found(regions, names, {}), person, product)
