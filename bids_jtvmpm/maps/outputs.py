"""Write the maps, fields and transforms of one acquisition."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ..derivatives.folder import source_uris
from ..derivatives.itk_worlds import between_files, warp_between_files
from ..derivatives.names import Names
from ..derivatives.output_images import OutputImage, ready, write_images
from ..derivatives.sidecars import basic_sidecar
from ..derivatives.stored_maps import map_images
from ..geometry.grid import Grid
from ..geometry.itk import to_transform
from ..geometry.volume import Volume
from ..geometry.warp import Warp
from ..images.reading import header_on
from ..job import Job
from .provenance import corrections, map_sidecar, parameter_sidecar
from .results import Results

_TRANSMIT_BITS, _RECEIVE_BITS = 12, 8  # of mantissa; the rest is noise, and would not compress


def _maps(results: Results, root: Path, names: Names) -> Iterator[OutputImage]:
    plan, estimates = results.acquisition, results.estimates
    for name, one in estimates.by_map().items():
        sidecar = parameter_sidecar(results, root, name)
        yield from map_images(names, name, one, sidecar, estimates.errors.get(name))
    if results.too_fast is not None:
        text = "Voxels whose signal decays faster than the echoes can measure."
        yield OutputImage(
            names.fast_decay, ready(results.too_fast), basic_sidecar(text, Type="ROI")
        )
    for series, data in zip(plan.distinct, estimates.intercepts, strict=True):
        sidecar = map_sidecar(
            results, root, "S0", f"Intercept of the {series.label} series.", "arbitrary"
        )
        yield OutputImage(names.intercept(series.acq), ready(data), sidecar)


def _on_grid(field: Volume, grid: Grid, warp: Warp | None) -> Callable[[], np.ndarray]:
    """Return what makes the image of a smooth field, which moves with its series' warp."""
    if warp:
        coarse = Volume(warp.resampled(field, warp.grid), warp.grid)
        return functools.partial(coarse.extended_to, grid)
    return functools.partial(field.extended_to, grid)


def _in_percent(
    field: Volume, results: Results, warp: Warp | None = None
) -> Callable[[], np.ndarray]:
    return _on_grid(field.with_data(100 * field.data), results.header.grid, warp)


def _fields(results: Results, root: Path, names: Names) -> Iterator[OutputImage]:
    plan, transmit = results.acquisition, results.calibration.transmit
    common = {"Units": "percent", "SkullStripped": False}
    if transmit:
        description = "Actual over nominal flip angle."
        if plan.unicort:
            description += " It is inferred from R1, and its overall level is assumed."
        sidecar = basic_sidecar(
            description,
            **common,
            Sources=source_uris(
                root, results.settings.derivatives, plan.transmit.files() if plan.transmit else ()
            ),
            Estimation=corrections(results)["TransmitField"],
        )
        yield OutputImage(
            names.data("TB1map.nii.gz", "fmap"),
            _in_percent(transmit.factor, results),
            sidecar,
            bits=_TRANSMIT_BITS,
        )
    if plan.mt_transmit and (pulse := results.calibration.mt_transmit):
        used = source_uris(root, results.settings.derivatives, plan.mt_transmit.files())
        sidecar = basic_sidecar("Transmit field of the MT pulse.", **common, Sources=used)
        yield OutputImage(
            names.data("TB1map.nii.gz", "fmap", "MTw"),
            _in_percent(pulse.factor, results),
            sidecar,
            bits=_TRANSMIT_BITS,
        )
    calibration = results.calibration
    for series, scan, field, warp in zip(
        plan.series, plan.receive, calibration.receive, calibration.warps, strict=False
    ):
        sidecar = basic_sidecar(
            f"Receive sensitivity during the {series.label} series ({scan.kind}).",
            **common,
            Sources=source_uris(root, results.settings.derivatives, scan.files()),
        )
        make = _in_percent(field.gain, results, warp)
        yield OutputImage(
            names.data("RB1map.nii.gz", "fmap", series.acq), make, sidecar, bits=_RECEIVE_BITS
        )


def _noise(results: Results, names: Names) -> Iterator[OutputImage]:
    calibration = results.calibration
    coarse = calibration.noise[0].field.grid
    like = header_on(coarse, results.header)
    for series, noise, motion, warp in zip(
        results.acquisition.series,
        calibration.noise,
        calibration.motion,
        calibration.warps,
        strict=True,
    ):
        sidecar = basic_sidecar(
            f"Standard deviation of thermal noise in the {series.label} series, on a coarse grid.",
            Units="arbitrary",
            SigmaSource=noise.source,
            Channels=noise.channels.count,
            ChannelsSource=noise.channels.source,
        )
        make = _on_grid(noise.field.placed(motion.matrix), coarse, warp)
        yield OutputImage(
            names.data("desc-sigma_noise.nii.gz", series=series.acq), make, sidecar, like
        )


def _transforms(results: Results, names: Names, fixed: Path) -> Iterator[tuple[Path, Any]]:
    """Yield the ITK transform from each registered input to ``fixed``, one of our images."""
    plan, calibration = results.acquisition, results.calibration
    moved = [
        (series.label, series.images[0], alignment)
        for series, alignment in zip(plan.series, calibration.motion, strict=True)
    ]
    if plan.transmit and calibration.transmit:
        moved.append(("TB1", plan.transmit.images[0], calibration.transmit.alignment))
    for series, scan, field in zip(plan.series, plan.receive, calibration.receive, strict=False):
        for (coil, alignment), path in zip(field.alignments.items(), scan.files(), strict=True):
            moved.append((f"RB1{coil}{series.label}", path, alignment))
    for label, path, alignment in moved:
        if alignment.registered:
            matrix = between_files(alignment.matrix, fixed, path)
            yield names.transform(label, plan.series[0].label), to_transform(matrix)
    for series, rigid, warp in zip(plan.series, calibration.motion, calibration.warps, strict=True):
        if warp:
            transform = warp_between_files(warp, rigid.matrix, fixed, series.images[0])
            yield names.transform(series.label, plan.series[0].label, "h5"), transform


def write_outputs(results: Results, job: Job, folder: Path) -> None:
    """Write all but the report under ``folder``, in the layout of the output dataset."""
    plan, root = results.acquisition, job.bids_dir
    names = Names(plan.entities)
    (reference,) = source_uris(root, job.settings.derivatives, plan.series[0].images[:1])
    images = [*_maps(results, root, names), *_fields(results, root, names), *_noise(results, names)]
    write_images(images, folder, results.header, reference, job.threads)
    for path, transform in _transforms(results, names, folder / images[0].path):
        sitk.WriteTransform(transform, str(folder / path))
