"""What Siemens' private headers say beyond the standard fields."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..bids.json_files import as_number

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # nibabel warns of its DICOM image readers, which we do not use
    from nibabel.nicom import ascconv, csareader

# nibabel's parser stops at the `__attribute__` lines of VE, so it gets only the lines that we need.
_WANTED = re.compile(
    r"^(?:alTR\[\d\d?\]|lContrasts|lRepetitions|sPrepPulses\.ucMTC|sPat\.lAccelFactPE"
    r"|sSliceArray\.lSize|sKSpace\.(?:lPhaseEncodingLines|lImagesPerSlab|ucDimension)"
    r"|(?:sCoilSelectMeas\.)?dOverallImageScaleCorrectionFactor"
    r"|sWi[pP]MemBlock\.a[ld]Free\[\d\d?\])[ \t]*=[ \t]*[-+.\w]+",
    re.MULTILINE,
)
# The private tags in which the XA software keeps the protocol.
_XA_BLOCK = 0x002110FE
_XA_PROTOCOL = 0x00211019
_SCALE = "dOverallImageScaleCorrectionFactor"
_DIMENSION_3D = 4  # the value of sKSpace.ucDimension in a 3D scan


@dataclass(frozen=True)
class Protocol:
    """The settings of a scan. Siemens omits zeros, so what is absent is zero."""

    mt: bool
    repetition_times: tuple[float, ...]  # seconds
    echoes: int
    slices: int
    measurements: int
    longs: tuple[float, ...]  # sWipMemBlock.alFree, which each sequence uses in its own way
    doubles: tuple[float, ...]  # sWipMemBlock.adFree
    lines: int  # acquired in one shot
    phase_bandwidth: float  # Hz per pixel
    image_scale: float | None  # by which the operator had the images multiplied


def _at(tree: Any, *path: str) -> Any:
    """Return the value at a path of keys, in any case, or None."""
    for name in path:
        fields = tree.items() if isinstance(tree, Mapping) else ()
        tree = next((value for key, value in fields if key.lower() == name.lower()), None)
    return tree


def _numbers(tree: Any, *path: str) -> tuple[float, ...]:
    """Return the numbers at a path of keys, with 0 for any that is absent."""
    values = _at(tree, *path)
    return tuple(as_number(v) or 0 for v in (values if isinstance(values, list) else [values]))


def read_protocol(phoenix: Any, image_header: Any) -> Protocol | None:
    """Return the settings in a parsed MrPhoenixProtocol and CSA image header, if there are any."""
    if not isinstance(phoenix, Mapping) or not phoenix:
        return None

    def count(*path: str) -> int:
        return int(as_number(_at(phoenix, *path)) or 0)

    is_3d = count("sKSpace", "ucDimension") == _DIMENSION_3D
    slices_per_slab = count("sKSpace", "lImagesPerSlab") if is_3d else 1
    return Protocol(
        mt=bool(count("sPrepPulses", "ucMTC")),
        repetition_times=tuple(time / 1e6 for time in _numbers(phoenix, "alTR") if time > 0),
        echoes=count("lContrasts"),
        slices=slices_per_slab * count("sSliceArray", "lSize"),
        measurements=count("lRepetitions") + 1,
        longs=_numbers(phoenix, "sWipMemBlock", "alFree"),
        doubles=_numbers(phoenix, "sWipMemBlock", "adFree"),
        lines=count("sKSpace", "lPhaseEncodingLines") // max(count("sPat", "lAccelFactPE"), 1),
        phase_bandwidth=as_number(_at(image_header, "BandwidthPerPixelPhaseEncode")) or 0,
        # The software's own dOverallImageScaleFactor only makes up for the size of the matrix.
        image_scale=as_number(_at(phoenix, "sCoilSelectMeas", _SCALE) or _at(phoenix, _SCALE)),
    )


def parse_phoenix(text: str) -> dict[str, Any]:
    """Return the part of a protocol's text that we need, as nested dictionaries and lists."""
    lines = "\n".join(_WANTED.findall(text.rpartition("### ASCCONV BEGIN")[2]))
    try:
        return dict(
            ascconv.parse_ascconv(f"### ASCCONV BEGIN ###\n{lines}\n### ASCCONV END ###")[0]
        )
    except (ascconv.AscconvParseError, SyntaxError, ValueError, AttributeError):
        return {}


def _csa(dataset: Any, which: str) -> dict[str, Any]:
    """Return the first item of each tag in the ``series`` or ``image`` CSA header."""
    try:
        tags = (csareader.get_csa_header(dataset, which) or {"tags": {}})["tags"]
    except Exception:  # anonymisers leave anything in these fields, and nibabel raises anything
        return {}
    return {name: tag["items"][0] for name, tag in tags.items() if tag["items"]}


def private_headers(dataset: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the parsed protocol and the CSA image header of a pydicom dataset, or empty ones."""
    text = _csa(dataset, "series").get("MrPhoenixProtocol", "")
    shared = dataset.get("SharedFunctionalGroupsSequence") or []
    blocks = [item for group in shared if _XA_BLOCK in group for item in group[_XA_BLOCK].value]
    for holder in (dataset, *blocks):
        if _XA_PROTOCOL in getattr(holder, "keys", tuple)():
            text = text or holder[_XA_PROTOCOL].value
    text = text.decode("latin-1") if isinstance(text, bytes) else str(text)
    return parse_phoenix(text), _csa(dataset, "image")


def phase_encoding(
    orientation: Any, axis: Any, image_header: Any, affine: np.ndarray
) -> str | None:
    """Return BIDS' PhaseEncodingDirection on a grid whose ``affine`` maps voxels to RAS.

    ``orientation`` and ``axis`` are DICOM's ImageOrientationPatient, in LPS, and
    InPlanePhaseEncodingDirection.
    """
    positive = as_number(_at(image_header, "PhaseEncodingDirectionPositive"))
    cosines = _numbers({"cosines": orientation}, "cosines")
    start = {"ROW": 0, "COL": 3}.get(str(axis)[:3])
    if positive is None or start is None or len(cosines) != 6:
        return None
    direction = np.array(cosines[start : start + 3]) * (-1, -1, 1)  # from LPS to RAS
    if positive != 1:
        direction = -direction
    along = direction @ affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    best = int(np.argmax(np.abs(along)))
    return "ijk"[best] + ("" if along[best] > 0 else "-")
