"""Find the noise, the motion and the fields."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..fields.placement import placements
from ..fields.receive import ReceiveField, estimate_receive
from ..fields.transmit import TransmitField, estimate_transmit
from ..fields.transmit_images import TransmitImages
from ..geometry.grid import Grid
from ..geometry.neck import Bend, Neck
from ..geometry.registration import Alignment, FixedImage
from ..geometry.volume import Volume
from ..geometry.warp import Warp
from ..images.reading import read_header
from ..noise.evidence import with_evidence
from ..noise.floor import without_floor
from ..noise.model import Noise, estimate_noise
from ..noise.survey import survey
from ..planning.plan import Acquisition, TransmitScan
from ..settings import Settings
from .reading import Images
from .registering import Motion, NeckPlanes, find_motion

_THINNED_VOXELS = 128  # across a first echo that is kept for quality control
_DARK_AIR_CHANNELS = 2  # with fewer, the air is dark enough as it is


@dataclass(frozen=True, eq=False)
class Calibration:
    """All that is known of an acquisition before the fit.

    Attributes
    ----------
    grids, noise, motion : one for each series. The first series is the reference.
    bends, neck_planes : for each series, how its neck has bent and what shows that, or None.
    receive : one field for each series, or none at all.
    transmit, mt_transmit : the fields of the excitation, and of the MT pulse if it has its own.
    core : a coarse mask of the object without its scalp.
    first_echoes : each series' first echo as it was read, thinned, for the checks that
        resampling would spoil.
    """

    grids: list[Grid]
    noise: list[Noise]
    motion: list[Alignment]
    bends: list[Bend | None]
    neck_planes: list[NeckPlanes | None]
    receive: list[ReceiveField]
    transmit: TransmitField | None
    mt_transmit: TransmitField | None
    core: Volume
    first_echoes: list[Volume]

    @property
    def warps(self) -> list[Warp | None]:
        """The warp of each series, if it has one."""
        return [bend.warp if bend else None for bend in self.bends]


def _with_dark_air(image: Volume, noise: Noise) -> Volume:
    """Return an image without its noise floor, since registration finds the head by brightness."""
    if (noise.channels.count or 1) < _DARK_AIR_CHANNELS:
        return image
    sigmas = noise.field.extended_to(image.grid)
    signal = without_floor(image.data, sigmas, noise.channels.count)
    signal *= sigmas
    return image.with_data(signal)


def _check_channels(plan: Acquisition, noises: list[Noise], given: float) -> None:
    """Refuse a ``--channels`` whose floor lies plainly above what the images show."""
    for series, noise in zip(plan.series, noises, strict=True):
        if given > max(noise.most_channels, 1):
            remedy = f"Drop the option: the darkest voxels allow {noise.most_channels:.3g} at most."
            if fitting := noise.measured_channels:
                remedy = (
                    f"Drop the option, or give --channels {fitting:g}, which fits the darkest "
                    "voxels if they are air."
                )
            raise InputError(
                f"{series.images[0]}: --channels {given:g} means a noise floor above the one that "
                "the images show, which would inflate R2* and MTsat. The effective number of "
                f"channels is often far below the number of the coil's elements. {remedy}"
            )


def _find_noise(
    plan: Acquisition, images: Images, settings: Settings, pool: ThreadPoolExecutor
) -> list[Noise]:
    """Return each series' noise, with the floor that the user gives or that the images prove."""
    surveys = list(pool.map(survey, images.echoes, [header.grid for header in images.headers]))
    noises = estimate_noise(surveys, settings.sigma, settings.channels)
    if settings.channels:
        _check_channels(plan, noises, settings.channels)
        return noises
    weightings = [one.contrast.t1_weighting if one.contrast else 1.0 for one in plan.series]
    return with_evidence(noises, surveys, weightings)


def _thinned_copy(image: Volume) -> Volume:
    thinned = image.thinned(image.grid.extent / _THINNED_VOXELS)
    return thinned.with_data(thinned.data.astype(np.float32))


def calibrate(plan: Acquisition, images: Images, settings: Settings, threads: int) -> Calibration:
    """Estimate the noise from all echoes, and the rest from the first and the calibration scans."""
    grids = [header.grid for header in images.headers]
    firsts = [Volume(echoes[0], grid) for echoes, grid in zip(images.echoes, grids, strict=True)]
    mask = None if images.mask is None else firsts[0].with_data(images.mask)
    with ThreadPoolExecutor(threads) as pool:
        noise = _find_noise(plan, images, settings, pool)
        reference = FixedImage.prepare(_with_dark_air(firsts[0], noise[0]), mask)

        neck = None
        if settings.register and len(firsts) > 1:
            neck = Neck.find(reference, grids[0])

        def register(first: Volume, own: Noise) -> Motion:
            if not settings.register:
                return Motion()
            return find_motion(
                _with_dark_air(first, own), firsts[0], reference, neck, settings.nonrigid
            )

        def find_field(
            scan: TransmitScan | None, read: TransmitImages | None
        ) -> TransmitField | None:
            if not (scan and read):
                return None
            starts = placements(read.header, images.headers[0])
            units, align = settings.b1_units, settings.register
            cleaning = not settings.no_b1_cleaning
            return estimate_transmit(scan, read, reference, units, align, starts, cleaning)

        registering = pool.map(register, firsts[1:], noise[1:])  # goes on beside the next lines
        transmit = find_field(plan.transmit, images.transmit)
        mt_transmit = find_field(plan.mt_transmit, images.mt_transmit)
        found = [Motion(), *registering]
        motion = [one.rigid for one in found]
        starts = {path: placements(read_header(path), images.headers[0]) for path in images.receive}
        receive = estimate_receive(
            plan.receive, images.receive, starts, motion, reference, settings.register, pool
        )
    first_echoes = [_thinned_copy(first) for first in firsts]
    return Calibration(
        grids=grids,
        noise=noise,
        motion=motion,
        bends=[one.bend for one in found],
        neck_planes=[one.planes for one in found],
        receive=receive,
        transmit=transmit,
        mt_transmit=mt_transmit,
        core=reference.core,
        first_echoes=first_echoes,
    )
