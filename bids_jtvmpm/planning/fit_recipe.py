"""Decide how an acquisition is fitted, from its plan, its headers and the settings."""

import numpy as np

from ..errors import InputError
from ..geometry.grid import SAME_SIZE, Grid
from ..images.reading import Header, read_headers
from ..settings import Settings
from ..solver.recipe import Entry, Recipe
from .plan import Acquisition, EchoSeries


def _slice_axis(planned: EchoSeries, header: Header, reference: Grid) -> int | None:
    """Return the axis along which a series may not be band-limited, or None for a 3D scan.

    The sidecars decide. Where they are silent, thick slices are not trusted to be 3D.
    """
    if planned.in_slices:
        return header.array_axis("k")[0]
    return None if planned.in_volume else reference.slice_axis


def _entry(planned: EchoSeries, header: Header, reference: Grid, settings: Settings) -> Entry:
    slice_axis = _slice_axis(planned, header, reference)
    same_size = np.allclose(header.grid.spacing, reference.spacing, rtol=SAME_SIZE)
    point_spread = None
    if not same_size and not header.grid.is_oblique_to(reference):
        across = "box" if planned.in_slices else "sinc"
        point_spread = tuple(across if axis == slice_axis else "sinc" for axis in range(3))
    entry = Entry.of(settings.method, settings.resampling, same_size, point_spread, slice_axis)
    if settings.resampling == "sinc" and entry.resampling == "model":
        raise InputError(
            f"{planned.images[0]}: its voxels differ from those of the reference series in size "
            "and direction, so --resampling sinc cannot apply. Drop the option."
        )
    return entry


def choose_recipe(plan: Acquisition, settings: Settings) -> Recipe:
    """Return the recipe as far as it is known before any voxel is read.

    The noise is yet to settle the likelihood ``auto``, and whether there is any air to skip.
    """
    headers = [read_headers(series.images[:1], series.storage[:1])[0] for series in plan.series]
    entries = [
        _entry(planned, header, headers[0].grid, settings)
        for planned, header in zip(plan.series, headers, strict=True)
    ]
    return Recipe(
        entries=tuple(entries),
        method=settings.method,
        likelihood=settings.likelihood,
        lambdas=settings.lambdas,
        refit=settings.refit,
        skip_air=settings.method != "loglin",
    )
