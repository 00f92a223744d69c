"""Find the noise, the motion and the fields."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..fields.receive import ReceiveField, estimate_receive
from ..fields.transmit import TransmitField, estimate_transmit
from ..geometry.grid import Grid
from ..geometry.registration import SKIPPED, Alignment, FixedImage, register
from ..geometry.volume import Volume
from ..noise.model import Noise, estimate_noise
from ..noise.survey import survey
from ..planning.plan import Acquisition
from ..settings import Settings
from .reading import Images

_GLANCE = 128  # voxels across


@dataclass(frozen=True, eq=False)
class Calibration:
    """Per series its grid, noise, motion and receive field (or none at all); the transmit fields.

    ``head`` and ``core`` are coarse masks of the object, with and without its rim. ``first_echoes``
    are the first echoes as they were read, thinned out, for checks that resampling would spoil.
    """

    grids: list[Grid]
    noise: list[Noise]
    motion: list[Alignment]
    receive: list[ReceiveField]
    transmit: TransmitField | None
    mt_transmit: TransmitField | None
    head: Volume
    core: Volume
    first_echoes: list[Volume]


def _without_floor(image: Volume, noise: Noise) -> Volume:
    """Return an image whose air is dark, which the search for the head relies on."""
    if (noise.channels.count or 1) < 2:
        return image
    relative = noise.field.with_data(noise.field.data / noise.sigma).extended_to(image.grid)
    power = np.square(image.data / np.float32(noise.sigma))
    power -= np.float32(2 * (noise.channels.count or 1) - 1) * np.square(relative, out=relative)
    return image.with_data(np.sqrt(np.maximum(power, 0, out=power), out=power))


def _check_channels(plan: Acquisition, noises: list[Noise], given: float | None) -> None:
    """Refuse a ``--channels`` whose floor lies plainly above what the images show."""
    for series, noise in zip(plan.series, noises, strict=True):
        if given and given > max(noise.most_channels, 1):
            remedy = f"Drop the option: the darkest voxels allow {noise.most_channels:.3g} at most."
            if fitting := noise.measured_channels:
                remedy = f"Drop the option, or give --channels {fitting:g}, which fits the images."
            raise InputError(
                f"{series.images[0]}: --channels {given:g} means a noise floor above the one that "
                "the images show, which would inflate R2* and MTsat. The effective number of "
                f"channels is often far below the number of the coil's elements. {remedy}"
            )


def calibrate(plan: Acquisition, images: Images, settings: Settings, threads: int) -> Calibration:
    """Estimate the noise from all echoes, and the rest from the first and the calibration scans."""
    grids, align = [header.grid for header in images.headers], settings.register
    firsts = [Volume(stack[0], grid) for stack, grid in zip(images.echoes, grids, strict=True)]
    mask = None if images.mask is None else firsts[0].with_data(images.mask)
    with ThreadPoolExecutor(threads) as pool:
        noise = estimate_noise(
            list(pool.map(survey, images.echoes, grids)), settings.sigma, settings.channels
        )
        _check_channels(plan, noise, settings.channels)
        target = FixedImage.prepare(_without_floor(firsts[0], noise[0]), mask)

        def move(first: Volume, own: Noise) -> Alignment:
            return register(target, _without_floor(first, own)) if align else SKIPPED

        moving = pool.map(move, firsts[1:], noise[1:])
        transmit, mt_transmit = (
            estimate_transmit(scan, read, target, settings.b1_units, align)
            if scan and read
            else None
            for scan, read in (
                (plan.transmit, images.transmit),
                (plan.mt_transmit, images.mt_transmit),
            )
        )
        motion, receive = [SKIPPED, *moving], []
        if plan.receive:
            receive = estimate_receive(plan.receive, images.receive, motion, target, align, pool)
    thinned = (one.thinned(max(one.grid.spacing * one.grid.shape) / _GLANCE) for one in firsts)
    first_echoes = [one.with_data(one.data.astype(np.float32)) for one in thinned]
    return Calibration(
        grids, noise, motion, receive, transmit, mt_transmit, target.head, target.core, first_echoes
    )
