"""Find a participant's files in a FreeSurfer subjects folder, or in sMRIPrep's derivatives."""

import contextlib
import glob
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from ...anatomy.segmentation.tissues import TISSUES
from ...anatomy.templates.spaces import Atlas
from ...errors import InputError
from ...geometry.grid import Grid
from ...images.reading import MGH_ENDINGS, read_header

SIDES = {"L": "lh", "R": "rh"}  # as BIDS and as FreeSurfer call the hemispheres
# FreeSurfer's images of the head, all on one grid, with the best for a registration first.
_HEADS = ("nu", "orig", "T1", "norm", "brain", "brainmask")
_SEGMENTATIONS = ("aparc+aseg", "aparc.DKTatlas+aseg", "aseg")
_T1W = "desc-preproc_T1w.nii.gz"
_IN_T1W = re.compile(r"space-(t1w|anat|fsnative)(?![a-z0-9])", re.I)
_FREESURFER_WITHIN = ("sourcedata/freesurfer", "freesurfer", "../freesurfer")  # sMRIPrep's folder


@dataclass(frozen=True)
class Hemisphere:
    """The surfaces of one of the SIDES, which share their vertices, and the parcels on them."""

    side: str
    white: Path
    pial: Path
    inflated: Path | None
    parcels: Path | None

    def files(self) -> list[Path]:
        """Return all that are there."""
        return [path for path in (self.white, self.pial, self.inflated, self.parcels) if path]


@dataclass(frozen=True)
class GivenAnatomy:
    """A T1w image, and what was found in it, all within the user's ``folder``."""

    folder: Path
    t1w: Path
    segmentation: Path | None
    hemispheres: tuple[Hemisphere, ...]

    def atlas(self) -> Atlas | None:
        """Return its segmentation as an atlas, if it has one."""
        if not (path := self.segmentation):
            return None
        if "aseg" not in path.name:
            return Atlas(str(path), None, None, title="tissues", usual_names=TISSUES)
        return Atlas(str(path), None, None, title="aparcaseg" if "aparc" in path.name else "aseg")

    def grid(self) -> Grid | None:
        """Return the grid of the T1w image. If that is damaged, its registration will say so."""
        with contextlib.suppress(InputError):
            return read_header(self.t1w).grid
        return None


def lies_in_anatomy(image: Path, t1w: Grid | None, maps: Grid) -> bool:
    """Tell by these grids whether an image of the participant was made from the T1w image."""
    own = read_header(image, volume=0).grid
    if own.matches(maps):
        return False
    return bool(
        image.suffix in MGH_ENDINGS or _IN_T1W.search(image.name) or (t1w and own.matches(t1w))
    )


def _first(paths: Iterable[Path]) -> Path | None:
    return next((path for path in paths if path.is_file()), None)


def _matching(folder: Path, *patterns: str) -> list[Path]:
    return [path for pattern in patterns for path in sorted(folder.glob(pattern))]


def _freesurfer_subjects(folder: Path, entities: Mapping[str, str]) -> list[Path]:
    """Return the subjects that suit an acquisition best: of its visit, or else of its person."""
    label, session = entities["sub"], entities.get("ses")
    person = [f"sub-{label}", label]
    visit = [f"{name}{joint}ses-{session}" for name in person for joint in "_/"] if session else []

    def subjects(*patterns: str) -> list[Path]:
        return [path for path in _matching(folder, *patterns) if (path / "mri").is_dir()]

    # In the longitudinal stream, the subject that is named after the person is an average.
    if own := subjects(*(f"{name}.long.*" for name in visit), *visit, *person):
        return own[:1]
    other_visits = [f"sub-{label}{joint}ses-*" for joint in "_/"]
    if others := subjects(*(f"{name}.long.*" for name in other_visits)) or subjects(*other_visits):
        return others
    return [folder] if folder.name in (*visit, *person) and (folder / "mri").is_dir() else []


def _of_freesurfer(folder: Path, subject: Path) -> GivenAnatomy | None:
    t1w, segmentation = (
        _first(subject / f"mri/{name}.mgz" for name in names) for names in (_HEADS, _SEGMENTATIONS)
    )
    hemispheres = []
    for side, prefix in SIDES.items():
        white, pial, inflated = (
            _first(subject / f"surf/{prefix}.{name}" for name in names)
            for names in (["white"], ["pial", "pial.T1"], ["inflated"])
        )
        if white and pial:
            hemispheres.append(Hemisphere(side, white, pial, inflated, _parcels([subject], side)))
    return GivenAnatomy(folder, t1w, segmentation, tuple(hemispheres)) if t1w else None


def _parcels(subjects: Iterable[Path], side: str) -> Path | None:
    return _first(
        subject / f"label/{SIDES[side]}.{name}.annot"
        for subject in subjects
        for name in ("aparc", "aparc.DKTatlas")
    )


def _smriprep_t1ws(folder: Path, entities: Mapping[str, str]) -> list[Path]:
    """Return the T1w images that suit an acquisition best: of its visit, or else of its person."""
    person = f"sub-{entities['sub']}"
    for visit in (f"ses-{entities.get('ses', '')}/", "", "ses-*/"):
        found = _matching(folder, f"{person}/{visit}anat/{person}_*{_T1W}")
        if images := [path for path in found if "_space-" not in path.name and path.is_file()]:
            return images
    return []


def _of_smriprep(folder: Path, t1w: Path, entities: Mapping[str, str]) -> GivenAnatomy:
    start = glob.escape(t1w.name.removesuffix(_T1W))

    def beside(*endings: str) -> Path | None:
        return _first(_matching(t1w.parent, *(start + ending for ending in endings)))

    subjects = [
        subject
        for within in _FREESURFER_WITHIN
        for subject in _freesurfer_subjects(folder / within, entities)
    ]
    hemispheres = []
    for side in SIDES:
        white, pial, inflated = (
            beside(*(f"hemi-{side}_{name}.surf.gii" for name in names))
            for names in (["white", "smoothwm"], ["pial"], ["inflated"])
        )
        if white and pial:
            hemispheres.append(Hemisphere(side, white, pial, inflated, _parcels(subjects, side)))
    segmentation = beside(*(f"{desc}dseg.nii.gz" for desc in ("desc-aparcaseg_", "desc-aseg_", "")))
    return GivenAnatomy(folder, t1w, segmentation, tuple(hemispheres))


def find_anatomies(folder: Path, entities: Mapping[str, str]) -> list[GivenAnatomy]:
    """Return the anatomies that suit an acquisition equally well. Only a single one can be used."""
    if t1ws := _smriprep_t1ws(folder, entities):
        return [_of_smriprep(folder, t1w, entities) for t1w in t1ws]
    subjects = _freesurfer_subjects(folder, entities)
    return [found for subject in subjects if (found := _of_freesurfer(folder, subject))]
