"""Find the files of templates and atlases, built in, the user's, or from TemplateFlow."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import Exit, InputError
from ...geometry.grid import Grid
from ...images.reading import MGH_ENDINGS, Header, read_header, read_volume
from .built_in import BUILT_IN, built_in_path
from .downloading import ADDRESS, fetch
from .label_names import table_beside

DEFAULT_ATLAS_TEMPLATE = "MNI152NLin2009cAsym"
_BUILT_IN_MM = range(1, 5)  # the voxel sizes at which the built-in template is offered
_HOME_OF_TABLES = "MNI152NLin6Asym"  # FSL's template, where TemplateFlow names FSL's atlases
_TABLE_SPELLINGS = {"CerebrA": "CerebA"}  # as TemplateFlow names the tables of these atlases
_UNSIDED = {"HOCPAL": "HOCPA"}  # TemplateFlow's own table of HOCPAL lacks 44 of its 96 regions
# Values of ``space`` that mean the participant's own head.
_NATIVE = {
    "orig",
    "individual",
    "native",
    "scanner",
    "anat",
    "fsnative",
    "acpc",
    "t1w",
    "t2w",
    "pdw",
    "mtw",
}
_SPEC = re.compile(r"[a-zA-Z0-9]+(:[a-z]+-[a-zA-Z0-9]+)*")  # NAME:key-value:key-value


@dataclass(frozen=True)
class Space:
    """A template's T1w image, its brain mask unless it is stripped, and the entities of outputs."""

    name: str
    image: Path
    mask: Path | None = None
    resolution: str | None = None
    cohort: str | None = None

    @property
    def label(self) -> str:
        """The value of ``space``; BIDS appends a cohort with a plus."""
        return self.name + (f"+{self.cohort}" if self.cohort else "")

    @property
    def identifier(self) -> str:
        """How ``--output-spaces`` names it."""
        options = ("cohort", self.cohort), ("res", self.resolution)
        return self.name + "".join(f":{key}-{value}" for key, value in options if value)

    @property
    def entities(self) -> str:
        """The part of an output's name that tells its grid."""
        return f"space-{self.label}" + (f"_res-{self.resolution}" if self.resolution else "")

    @property
    def uri(self) -> str:
        """The address of the template's T1w image in TemplateFlow."""
        name = f"tpl-{BUILT_IN}_res-1_T1w.nii.gz" if self.mask is None else self.image.name
        cohort = f"cohort-{self.cohort}/" if self.cohort else ""
        return f"{ADDRESS}/tpl-{self.name}/{cohort}{name}"

    def header(self) -> Header:
        """Return the header of outputs. For the built-in template, ``res`` counts millimetres."""
        header = read_header(self.image)
        if self.mask:  # only TemplateFlow's have one, and their file has the resolution asked for
            return header
        step = int(self.resolution or 1)
        if step == 1:
            return header
        shape = tuple(math.ceil(size / step) for size in header.grid.shape)
        grid = header.grid.regridded(shape, np.zeros(3), np.full(3, step))
        nifti = header.nifti.copy()
        nifti.set_data_shape(shape[::-1])  # NIfTI counts the axes as X, Y, Z
        for set_form in (nifti.set_qform, nifti.set_sform):
            set_form(grid.affine[:, [2, 1, 0, 3]], int(nifti["sform_code"]))
        return replace(header, nifti=nifti, grid=grid)


@dataclass(frozen=True)
class Atlas:
    """An image of labels or probabilities, whose path may hold ``{subject}``, and its names.

    ``space`` is None where the image is already in the world of the participant. ``unsided``
    names regions that the image splits into an odd label on the left and an even one on the right.
    ``title`` names it in tables and files, and ``setting`` as the option did, without any folder.
    """

    image: str
    table: Path | None
    space: Space | None
    unsided: Path | None = None
    title: str = "atlas"
    setting: str = ""
    usual_names: tuple[str, ...] = ()  # of the labels from 1, for want of a table

    def for_grid(self, grid: Grid) -> "Atlas":
        """Take a label image on the participant's very grid to be in the participant's world."""
        native = "{" not in self.image and read_header(Path(self.image), 0).grid.matches(grid)
        return replace(self, space=None) if native else self


BUILT_IN_SPACE = Space(BUILT_IN, built_in_path("t1"))


def _parse(flag: str, spec: str, keys: tuple[str, ...]) -> tuple[str, dict[str, str]]:
    """Return the name and the options of ``NAME:key-value``, which may hold these keys."""
    name, *parts = spec.split(":")
    if _SPEC.fullmatch(spec):
        options = dict(part.split("-", 1) for part in parts)
        if options.keys() <= set(keys) and options.get("res", "1").isdecimal():
            return name, options
    form = "".join(f"[:{key}-X]" for key in keys)
    raise InputError(f"{flag} {spec}: write NAME{form}, with a number for res.", code=Exit.USAGE)


def find_space(spec: str, flag: str = "--output-spaces") -> Space:
    """Return the template for an identifier such as ``MNI152NLin2009cAsym:res-2``."""
    name, options = _parse(flag, spec, ("res", "cohort"))
    resolution, cohort = options.get("res"), options.get("cohort")
    if name == BUILT_IN and int(resolution or 1) in _BUILT_IN_MM and not cohort:
        return Space(name, BUILT_IN_SPACE.image, None, resolution)
    options_asked = {"cohort": cohort, "resolution": int(resolution) if resolution else None}
    query: dict[str, Any] = {key: value for key, value in options_asked.items() if value}
    files: list[Path | None] = []
    problems: list[str] = []
    for kind in ({"suffix": "T1w", "desc": None}, {"suffix": "mask", "desc": "brain"}):
        try:  # both, so that the user learns all that must be fetched
            files.append(fetch(flag, name, **query, **kind))
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    image, mask = files
    if image is not None and mask is None:
        raise InputError(
            f"{flag} {spec}: TemplateFlow has no brain mask for it, which the registration needs. "
            f"Choose another template, such as {DEFAULT_ATLAS_TEMPLATE}."
        )
    if image is None or mask is None:
        raise InputError(
            f"{flag} {spec}: TemplateFlow lists no T1w image and brain mask for it. Check the "
            f"identifier, as in {DEFAULT_ATLAS_TEMPLATE}:res-2, and TEMPLATEFLOW_HOME."
        )
    return Space(name, image, mask, resolution, cohort)


def _space_of(path: Path) -> Space | None:
    """Return the template that a file's name tells, or None for the participant's own world."""
    entities = dict(re.findall(r"(?:^|_)([a-z]+)-([a-zA-Z0-9+]+)", path.name))
    named = entities.get("space") or entities.get("tpl")
    if not named:
        is_mgh = path.suffix in MGH_ENDINGS  # which FreeSurfer writes in the scanner's world
        if is_mgh and any(part.startswith("fsaverage") for part in path.parts):
            raise InputError(
                f"{path}: lies in FreeSurfer's average head, to which we do not register. Give "
                "each participant's own, as in 'freesurfer/sub-{subject}/mri/aparc+aseg.mgz'."
            )
        of_participant = "{subject}" in str(path) or "sub" in entities or is_mgh
        return None if of_participant else BUILT_IN_SPACE
    if named.lower() in _NATIVE:
        return None
    name, _, cohort = named.partition("+")
    cohort = cohort or entities.get("cohort", "")
    try:
        return find_space(f"{name}:cohort-{cohort}" if cohort else name, "--atlas")
    except InputError as error:
        raise InputError(
            *error.problems,
            f"{path}: its name puts it in the space {named}. Name it space-TEMPLATE, "
            "space-TEMPLATE+COHORT, or space-orig if it lies on the participant's head.",
            code=error.code,
        ) from None


def _table(template: str, query: dict[str, str]) -> Path | None:
    """Return the nearest table: the image's own, the atlas's, or the atlas's in FSL's template."""
    query = query | {"atlas": _TABLE_SPELLINGS.get(query["atlas"], query["atlas"])}
    descs = [query["desc"], None] if "desc" in query else [None]
    for home in (template, _HOME_OF_TABLES):
        for desc in descs:
            if table := fetch("--atlas", home, **{**query, "desc": desc}, extension=".tsv"):
                return table
    return None


def _title_of(path: Path) -> str:
    """Return a BIDS label for a file: its ``atlas``, ``seg`` or ``desc``, or its other words."""
    name = re.sub(r"\.nii(\.gz)?$|\.mg[hz]$|\{\w+\}", "", path.name)
    for key in ("atlas", "seg", "desc"):
        if match := re.search(rf"(?:^|_){key}-([a-zA-Z0-9]+)", name):
            return match[1]
    words = re.sub(r"(^|_)((sub|ses|run|space|tpl|cohort|res)-[^_]*|(d|prob)seg$)", "", name)
    return re.sub("[^a-zA-Z0-9]", "", words) or "atlas"


def find_atlas(spec: str) -> Atlas:
    """Return the atlas for a path, or for an identifier such as ``HOCPA:desc-th25``."""
    if spec.endswith((".nii", ".nii.gz", *MGH_ENDINGS)):
        path = Path(spec).absolute()
        space = _space_of(path)
        if "{" not in spec and read_header(path, volume=0).volumes == 1:
            read_volume(path)  # refuses a damaged file before any acquisition is fitted
        return Atlas(str(path), table_beside(path), space, title=_title_of(path))
    name, options = _parse("--atlas", spec, ("desc", "tpl", "cohort"))
    template = options.pop("tpl", DEFAULT_ATLAS_TEMPLATE)
    query = {"atlas": name, "suffix": "dseg"} | options
    if (image := fetch("--atlas", template, **query)) is None:
        raise InputError(
            f"--atlas {spec}: TemplateFlow lists no such label image for {template}. Give an "
            "identifier such as HOCPA:desc-th25, or the path of a .nii, .nii.gz or .mgz file."
        )
    query.pop("cohort", None)
    unsided = _table(template, query | {"atlas": _UNSIDED[name]}) if name in _UNSIDED else None
    return Atlas(str(image), _table(template, query), _space_of(image), unsided, name)


def find_atlases(specs: Sequence[str]) -> tuple[Atlas, ...]:
    """Return the atlases. One whose title is taken, in any case, gets a number after it."""
    atlases: dict[str, Atlas] = {}
    for spec in specs:
        atlas = find_atlas(spec)
        titles = (f"{atlas.title}{number}" for number in itertools.chain([""], itertools.count(2)))
        title = next(title for title in titles if title.lower() not in atlases)
        atlases[title.lower()] = replace(atlas, title=title, setting=Path(spec).name)
    return tuple(atlases.values())
