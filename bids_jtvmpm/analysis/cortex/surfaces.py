"""Read a hemisphere's surfaces into the world of their T1w image, and write values on them."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ...anatomy.templates.freesurfer_names import freesurfer_names
from ...errors import InputError
from ...geometry.grid import transform_points
from ...images.reading import read_volume
from .finding import SIDES, GivenAnatomy, Hemisphere

# What follows the triangles if FreeSurfer has converted a surface to the scanner's coordinates.
_IN_SCANNER = np.array([2, 1, 20], ">i4").tobytes() + b"valid"
_FIRST_LABEL = {"L": 1000, "R": 2000}  # of the parcels, as in aparc+aseg
_MOST_PARCELS = 36
_NO_CORTEX = ("unknown", "corpuscallosum", "medial_wall")
_STRUCTURES = {"L": "CortexLeft", "R": "CortexRight"}
_THINNEST_MM = 0.1  # FreeSurfer lays both surfaces together where there is no cortex


@dataclass(frozen=True, eq=False)
class Sheet:
    """One hemisphere's (N, 3) vertices in RAS mm of the T1w image, and its (F, 3) triangles.

    ``shown`` are the vertices for a picture. ``labels`` (N,) are the parcels, of which 0 is none.
    ``is_cortex`` (N,) flags the vertices beyond the medial wall.
    """

    side: str
    white: np.ndarray
    pial: np.ndarray
    shown: np.ndarray
    faces: np.ndarray
    labels: np.ndarray
    names: dict[int, str]
    is_cortex: np.ndarray

    def at(self, depth: float) -> np.ndarray:
        """Return the (N, 3) points at this share of the way from the pial to the white surface."""
        return self.pial + depth * (self.white - self.pial)

    @property
    def thickness(self) -> np.ndarray:
        """The (N,) distance between the surfaces, in mm."""
        return np.linalg.norm(self.white - self.pial, axis=1)


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # nibabel's parsers raise all kinds
        raise InputError(
            f"{path}: truncated, damaged or unreadable ({error}). Copy or make it again."
        ) from None


def _read_surface(path: Path, t1w: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices in the world of the T1w image, and the triangles.

    sMRIPrep's are in that world. FreeSurfer's own count from the centre of its image, along that
    image's axes, wherever it lay in the scanner.
    """
    with _reading(path):
        if path.suffix == ".gii":
            surface: Any = nib.load(path)
            vertices, faces = surface.agg_data(("pointset", "triangle"))
            return np.asarray(vertices, float).reshape(-1, 3), faces
        vertices, faces = nib.freesurfer.read_geometry(path)
    if _IN_SCANNER in path.read_bytes():
        return vertices, faces
    image: Any = nib.load(t1w)
    to_scanner = image.affine @ np.linalg.inv(image.header.get_vox2ras_tkr())
    return transform_points(to_scanner, vertices), faces


def _annotated(path: Path, side: str) -> tuple[np.ndarray, dict[int, str]]:
    with _reading(path):
        indices, _, names = nib.freesurfer.read_annot(path)
        parcels = {
            _FIRST_LABEL[side] + index: f"ctx-{SIDES[side]}-{name.decode()}"
            for index, name in enumerate(names)
            if name.decode().lower() not in _NO_CORTEX
        }
    labels = _FIRST_LABEL[side] + indices.astype(int)
    return labels * np.isin(labels, list(parcels)), parcels


def _segmented(
    segmentation: Path | None, side: str, middle: np.ndarray
) -> tuple[np.ndarray, dict[int, str]]:
    """Return the parcel at each vertex's (N, 3) mid-depth, or else one for all, and the names."""
    first = _FIRST_LABEL[side]
    if segmentation and "aparc" in segmentation.name:
        image = read_volume(segmentation)
        labels = image.data[*image.grid.nearest(middle).T].astype(int)
        labels *= (labels > first) & (labels < first + _MOST_PARCELS)
        if labels.any():
            return labels, freesurfer_names(segmentation)
    return np.full(len(middle), first), {first: f"ctx-{SIDES[side]}"}


def read_sheet(files: Hemisphere, anatomy: GivenAnatomy) -> Sheet:
    """Return one hemisphere, or refuse its files."""
    white, faces = _read_surface(files.white, anatomy.t1w)
    pial, _ = _read_surface(files.pial, anatomy.t1w)
    shown = _read_surface(files.inflated, anatomy.t1w)[0] if files.inflated else white
    if not (white.shape == pial.shape == shown.shape and np.isfinite(white + pial).all()):
        raise InputError(
            f"{files.pial}: does not have the vertices of the surfaces beside it. Give the "
            "surfaces of one reconstruction."
        )
    is_cortex = np.linalg.norm(white - pial, axis=1) > _THINNEST_MM
    labels, names = _annotated(files.parcels, files.side) if files.parcels else (np.zeros(0), {})
    if len(labels) == len(white):
        is_cortex &= labels > 0
    else:  # there is no annotation, or it belongs to another reconstruction
        labels, names = _segmented(anatomy.segmentation, files.side, (white + pial) / 2)
    return Sheet(files.side, white, pial, shown, faces, labels, names, is_cortex)


def write_values(path: Path, side: str, layers: Mapping[str, np.ndarray]) -> None:
    """Write (N,) values per vertex as GIFTI, with one array for each named layer."""
    image = nib.GiftiImage(
        meta=nib.gifti.GiftiMetaData(AnatomicalStructurePrimary=_STRUCTURES[side])
    )
    for name, values in layers.items():
        array = nib.gifti.GiftiDataArray(values.astype(np.float32), "shape", meta={"Name": name})
        array.coordsys = None  # which the format allows only for points
        image.add_gifti_data_array(array)
    path.parent.mkdir(parents=True, exist_ok=True)
    image.to_filename(path)
