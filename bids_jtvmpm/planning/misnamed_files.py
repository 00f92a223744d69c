"""Find a session's files whose names are almost right, so that none is ignored in silence."""

import contextlib
import dataclasses
import difflib
import re
from collections.abc import Iterator
from pathlib import Path

from ..bids.filters import RECEIVE_SUFFIXES, SERIES_SUFFIXES, TRANSMIT_SUFFIXES, Filters
from ..bids.listing import listing, sidecars_in
from ..bids.names import Name, listed, suffix_of
from ..bids.sidecars import Scan
from ..errors import InputError
from ..findings import Finding
from ..grouping import grouped
from ..physics.maps import supported_maps
from .series.runs import contrasts_in
from .session import Session

_CALIBRATION = TRANSMIT_SUFFIXES + RECEIVE_SUFFIXES
# Each suffix in lower case, and the pattern that an image with it should match.
_PATTERNS = {suffix.lower(): f"anat/*_{suffix}" for suffix in SERIES_SUFFIXES}
_PATTERNS |= {suffix.lower(): f"fmap/*_{suffix}" for suffix in _CALIBRATION}
_ANGLE_MAP = "fmap/*_TB1map, with Units and FlipAngle in its sidecar if it holds angles"
_PATTERNS |= dict.fromkeys(("b1map", "tb1dream", "dream"), _ANGLE_MAP)
# Converters add endings such as _e1, or one letter. Two more letters make another word: MTsat.
_SUFFIX = re.compile(
    rf"(?:(?<![a-z0-9-])|(?<=\d-)|(?<=on-)|(?<=off-))({'|'.join(_PATTERNS)})(?![a-z]{{2}})"
)
_IMAGE = re.compile(r"[._](nii|img|mg[hz]|nrrd|mnc|gz)(?![a-z0-9])")
_PHASE = re.compile(r"_(part-phase|ph)(?![a-z0-9])")
_MT_PAIR = re.compile(r"_mt-(on|off)[-\w]*_MTR\.nii(\.gz)?$")
_OTHER_METHODS = ("MTR", "MP2RAGE", "IRT1", "MESE", "UNIT1")
_PROTOCOL_ANGLE_RATIO = 2  # of T1w to PDw; protocols have 3 or more
_MIN_SIMILARITY = 0.8  # of a misspelt suffix to ours, on difflib's scale from 0 to 1


def _meant(path: Path) -> str | None:
    """Return the pattern that an image was probably meant to match."""
    name = path.name.lower()
    if not _IMAGE.search(name) or name.endswith(".json") or _PHASE.search(name):
        return None
    if match := _SUFFIX.search(name):
        return _PATTERNS[match[1]]
    if suffix_of(path) in _OTHER_METHODS:
        return None
    if suffix_of(path) == "FLASH":  # what BIDS called all of them before its version 1.5
        return "anat/*_MPM, or *_VFA without MT series, or *_MEGRE for one series"
    # A misspelt suffix counts only where the rest fits: anat/*_T1map is no TB1map.
    known = {"anat": SERIES_SUFFIXES, "fmap": _CALIBRATION}.get(path.parent.name, ())
    close = difflib.get_close_matches(
        suffix_of(path).lower(), [suffix.lower() for suffix in known], n=1, cutoff=_MIN_SIMILARITY
    )
    if close:
        return _PATTERNS[close[0]]
    if path.parent.name == "anat" and re.search(r"_(flip-\d|mt-o)", name):
        return "anat/*_MPM"
    return None


def _files(session: Path) -> Iterator[Path]:
    """Yield what lies in a session's folder and one level below, but not in other sessions."""
    for entry in listing(session):
        if entry.startswith("ses-"):
            continue
        path = session / entry
        yield path
        with contextlib.suppress(InputError):  # other datatypes need not be readable
            yield from (path / name for name in listing(path))


def _lone_sidecars(session: Path, present: list[Scan], filters: Filters) -> list[Path]:
    """Return the sidecars of selected magnitude images that are not among ``present``."""

    def lacks_image(name: Name) -> bool:
        wanted = filters.accept(name) and name.get("part") != "phase"
        return wanted and not any(name.covers(scan.name) for scan in present)

    sidecars = sidecars_in(session / "anat") + sidecars_in(session / "fmap")
    return [
        path for path, name in sidecars if name.suffix.lower() in _PATTERNS and lacks_image(name)
    ]


def find_misnamed(session: Path, present: list[Scan], filters: Filters) -> Iterator[Finding]:
    """Yield warnings of misnamed images, and of sidecars whose image is not among ``present``."""
    known = {scan.path for scan in present}
    unknown = [path for path in _files(session) if path not in known]
    misnamed = [path for path in unknown if _meant(path)]
    for group in grouped(misnamed, _meant):
        yield Finding(
            "warn",
            "misnamed_file",
            f"{listed(group)} {'is' if len(group) == 1 else 'are'} ignored. Did you mean "
            f"{_meant(group[0])}?",
            "The suffix, the extension or the folder is not as BIDS has it.",
            "Rename or move each, with its sidecar, so that it ends in the suffix and .nii or "
            ".nii.gz. If it is not wanted, move it out of the dataset.",
        )
    pair = [path for path in unknown if _MT_PAIR.search(path.name)]
    if pair and not any(scan.name.suffix in SERIES_SUFFIXES for scan in present):
        yield Finding(
            "warn",
            "misnamed_file",
            f"{listed(pair)} {'is' if len(pair) == 1 else 'are'} ignored.",
            "Images with the suffix MTR are not read.",
            "For an MTR map, replace MTR by MTS in their names and in those of their sidecars.",
        )
    stems = {path.name.split(".")[0] for path in misnamed}
    lone = [path for path in _lone_sidecars(session, present, filters) if path.stem not in stems]
    if lone:
        yield Finding(
            "warn",
            "missing_image",
            f"No image belongs to {listed(lone)}.",
            "The image was not converted or copied, or one of the two names is misspelt.",
            "Restore the image or correct the name. If it is not wanted, remove the sidecar.",
        )


def protocol_named_megre(first: Scan, session: Session) -> Iterator[Finding]:
    """Yield a warning if a MEGRE image has partners that would complete it to a protocol.

    They share its echo time, which separate R2* scans seldom do, and differ in the MT pulse, or in
    the angle as much as PDw and T1w do.
    """
    if first.name.suffix != "MEGRE":
        return
    with contextlib.suppress(InputError):  # a broken sidecar is refused elsewhere
        contrasts = contrasts_in(
            [
                dataclasses.replace(scan, name=dataclasses.replace(scan.name, suffix="VFA"))
                for scan in session.scans
                if scan.name.suffix == "MEGRE" and scan.value("EchoTime") == first.value("EchoTime")
            ]
        )
        angles = [contrast.flip_angle for contrast in contrasts]
        differ = len({contrast.mt for contrast in contrasts}) > 1
        differ |= bool(angles) and max(angles) >= _PROTOCOL_ANGLE_RATIO * min(angles)
        if differ and (maps := supported_maps(contrasts)):
            yield Finding(
                "warn",
                "misnamed_file",
                f"Named MPM, the MEGRE images would give {', '.join(maps)} beside R2*.",
                "By their sidecars, they differ in flip angle or MT pulse.",
                "If they are one protocol, replace MEGRE by MPM in the names of all their files.",
            )
