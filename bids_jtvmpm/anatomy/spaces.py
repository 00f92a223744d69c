"""Find the files of templates and atlases, built in, the user's, or from TemplateFlow."""

import contextlib
import io
import re
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..dataset.images import read_header, read_volume
from ..errors import Exit, InputError
from ..space.volume import Grid
from .template import BUILT_IN, built_in_path

DEFAULT_ATLAS_TEMPLATE = "MNI152NLin2009cAsym"
_SPEC = re.compile(r"[a-zA-Z0-9]+(:[a-z]+-[a-zA-Z0-9]+)*")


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


@dataclass(frozen=True)
class Atlas:
    """A label image (its path may hold ``{subject}``), its table of names, and its space.

    ``space`` is None where the image is already in the world of the participant.
    """

    image: str
    table: Path | None
    space: Space | None

    def for_grid(self, grid: Grid) -> "Atlas":
        """Take a label image on the participant's very grid to be in the participant's world."""
        native = "{" not in self.image and read_header(Path(self.image)).grid.matches(grid)
        return Atlas(self.image, self.table, None) if native else self


BUILT_IN_SPACE = Space(BUILT_IN, built_in_path("t1"))


def _parse(flag: str, spec: str, keys: tuple[str, ...]) -> tuple[str, dict[str, str]]:
    name, *parts = spec.split(":")
    options = dict(part.split("-", 1) for part in parts) if _SPEC.fullmatch(spec) else {"": ""}
    if not options.keys() <= set(keys) or not options.get("res", "1").isdecimal():
        form = "".join(f"[:{key}-X]" for key in keys)
        raise InputError(
            f"{flag} {spec}: write NAME{form}, with a number for res.", code=Exit.USAGE
        )
    return name, options


def _is_cached(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


def _fetch(flag: str, template: str, **query: Any) -> Path | None:
    """Return the finest TemplateFlow file that fits the query, downloading it if need be.

    An atlas sets no output grid, so for it any resolution that is at hand serves.
    """
    query = {"extension": ".nii.gz", **query}
    call = ", ".join([repr(template), *(f"{k}={v!r}" for k, v in query.items() if v is not None)])
    command = shlex.quote(f"from templateflow import api; api.get({call})".replace("'", '"'))
    try:
        from templateflow import api  # its import writes to its home

        files = sorted(api.ls(template, **query))
        if not files:
            return None
        if len({re.sub(r"_res-[^_]+", "", path.name) for path in files}) > 1:
            raise InputError(
                f"{flag}: TemplateFlow has several of these ({files[0].name}, {files[-1].name}). "
                "Add :cohort-X or :desc-X to choose one."
            )
        if flag == "--atlas":
            files.sort(key=lambda path: not _is_cached(path))
        if not _is_cached(files[0]):
            if match := re.search(r"_res-(\d+)", files[0].name):
                query["resolution"] = int(match[1])
            with contextlib.redirect_stderr(io.StringIO()):
                api.get(template, **query)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{flag}: {template} is neither in TEMPLATEFLOW_HOME nor reachable "
            f"({type(error).__name__}). Where there is a network, set TEMPLATEFLOW_HOME and run: "
            f"python -c {command}. Or use --output-spaces {BUILT_IN}, which is built in."
        ) from None
    if files[0].name.endswith(".nii.gz"):
        read_volume(files[0])  # an interrupted download leaves a truncated file
    return Path(files[0])


def find_space(spec: str, flag: str = "--output-spaces") -> Space:
    """Return the template for an identifier such as ``MNI152NLin2009cAsym:res-2``."""
    name, options = _parse(flag, spec, ("res", "cohort"))
    resolution, cohort = options.get("res"), options.get("cohort")
    if name == BUILT_IN and int(resolution or 1) == 1 and not cohort:
        return Space(name, BUILT_IN_SPACE.image, None, resolution)
    query: dict[str, Any] = {"cohort": cohort, "atlas": None}
    query |= {"resolution": int(resolution)} if resolution else {}
    found: list[Path | None] = []
    problems: list[str] = []
    for kind in ({"suffix": "T1w", "desc": None}, {"suffix": "mask", "desc": "brain"}):
        try:  # both, so that the user learns all that must be fetched
            found.append(_fetch(flag, name, **{k: v for k, v in query.items() if v}, **kind))
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    if found[0] is None or found[1] is None:
        raise InputError(
            f"{flag} {spec}: TemplateFlow lists no T1w image and brain mask for it. Check the "
            f"identifier, as in {DEFAULT_ATLAS_TEMPLATE}:res-2, and TEMPLATEFLOW_HOME."
        )
    return Space(name, found[0], found[1], resolution, cohort)


def find_atlas(spec: str) -> Atlas:
    """Return the atlas for a path, or for an identifier such as ``HOCPA:desc-th25``."""
    if spec.endswith((".nii", ".nii.gz")):
        path = Path(spec).absolute()
        table = path.with_name(re.sub(r"\.nii(\.gz)?$", ".tsv", path.name))
        named = re.search(r"(?:^|_)(?:space|tpl)-([a-zA-Z0-9]+)", path.name)
        space = None if "{subject}" in spec or path.name.startswith("sub-") else BUILT_IN_SPACE
        if named and named[1] not in ("orig", "individual", "native"):
            space = find_space(named[1], "--atlas")
        if "{" not in spec:
            read_volume(path)
        return Atlas(str(path), table if table.is_file() else None, space)
    name, options = _parse("--atlas", spec, ("desc", "tpl"))
    template = options.get("tpl", DEFAULT_ATLAS_TEMPLATE)
    query = {"atlas": name, "suffix": "dseg"} | {k: v for k, v in options.items() if k == "desc"}
    image = _fetch("--atlas", template, **query)
    if image is None:
        raise InputError(
            f"--atlas {spec}: TemplateFlow lists no such label image for {template}. Give an "
            "identifier such as HOCPA:desc-th25, or the path of a .nii or .nii.gz file."
        )
    names = _fetch("--atlas", template, **query, extension=".tsv")
    return Atlas(str(image), names, find_space(template, "--atlas"))
