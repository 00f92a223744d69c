"""Find the noise, the motion and the fields, and attach them to the series."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from ..calibration.noise import Noise, estimate_noise
from ..calibration.receive import ReceiveField, estimate_receive
from ..calibration.transmit import TransmitField, estimate_transmit
from ..dataset.plan import Acquisition
from ..dataset.reading import Images
from ..settings import Settings
from ..solver.problem import Series
from ..space.registration import SKIPPED, Alignment, Target, register
from ..space.volume import Volume, foreground

# Trilinear interpolation errs alike in all echoes, so it limits their joint SNR. A fit that
# trusts moved series more than this rings at edges: at SNR 60 it doubled the error of R1.
_INTERPOLATION_SNR = 55.0


@dataclass(frozen=True, eq=False)
class Calibration:
    """Per series its noise, motion and receive field (or none at all), and the transmit field.

    ``head`` and ``core`` are coarse masks of the object, with and without its rim.
    """

    noise: list[Noise]
    motion: list[Alignment]
    receive: list[ReceiveField]
    transmit: TransmitField | None
    head: Volume
    core: Volume


def calibrate(plan: Acquisition, images: Images, settings: Settings, threads: int) -> Calibration:
    """Estimate noise, motion and the two B1 fields from the first echoes and calibration scans."""
    given = np.broadcast_to(np.array(settings.sigma or None), len(plan.series)).tolist()
    first, *others = (
        Volume(stack[0], header.grid)
        for stack, header in zip(images.echoes, images.headers, strict=True)
    )
    align, transmit, receive = settings.register, None, []
    with ThreadPoolExecutor(threads) as pool:
        noise = pool.map(estimate_noise, images.echoes, (one.times for one in plan.series), given)
        target = Target.prepare(
            first, None if images.mask is None else first.with_data(images.mask)
        )
        motion = [
            SKIPPED,
            *pool.map(lambda one: register(target, one) if align else SKIPPED, others),
        ]
        if plan.transmit and images.transmit:
            transmit = estimate_transmit(
                plan.transmit, images.transmit, target, settings.b1_units, align
            )
        if plan.receive:
            receive = estimate_receive(plan.receive, images.receive, motion, target, align, pool)
        return Calibration(list(noise), motion, receive, transmit, target.head, target.core)


def model_series(
    plan: Acquisition, images: Images, calibration: Calibration, threads: int
) -> list[Series]:
    """Attach to each series its noise, position and receive field. No echo is changed."""
    echoes, grids = images.echoes, [header.grid for header in images.headers]
    first = echoes[0][0, :, ::2, ::2]
    snr = np.median(first[foreground(first)]) / calibration.noise[0].sigma if first.max() > 0 else 0
    series = []
    for c, (planned, grid) in enumerate(zip(plan.series, grids, strict=True)):
        in_head = Volume(echoes[c][0], grid).placed(calibration.motion[c].matrix).grid
        to_grid = None if in_head.matches(grids[0]) else in_head.indices_in(grids[0])
        log_gain = None
        if calibration.receive:
            gain = calibration.receive[c].gain
            log_gain = gain.with_data(np.log(gain.data)).extended_to(in_head, threads=threads)
        excess = len(planned.images) * float(snr / _INTERPOLATION_SNR) ** 2
        weight = 1.0 if to_grid is None else 1 / max(excess, 1)
        sigma = calibration.noise[c].sigma
        series.append(Series(echoes[c], planned.times, sigma, to_grid, log_gain, weight))
    return series
