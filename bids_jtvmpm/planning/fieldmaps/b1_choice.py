"""Choose the B1 measurement of the excitation, and that of the MT pulse if it has its own."""

from collections.abc import Sequence

from ...bids.filters import TRANSMIT_SUFFIXES
from ...bids.sidecars import Scan, overriding
from ...errors import InputError
from ..plan import EchoSeries
from ..session import Session
from .links import choose, measurements, targets


def _only_for_the_pulse(measurement: list[Scan]) -> InputError:
    """Return the refusal of a B1 scan that leaves the excitation without one."""
    unlinked = overriding(measurement, {"IntendedFor": []})
    return InputError(
        f"{measurement[0].path}: IntendedFor names the MT-weighted images alone, so this scan "
        "serves the MT pulse, and none serves the excitation. If it serves both, undo the link "
        f"with this --metadata: {unlinked}. Else go without by --b1 none."
    )


def choose_transmit(
    all_series: Sequence[EchoSeries], session: Session
) -> tuple[list[Scan] | None, list[Scan] | None]:
    """Return the measurements for the excitation and for the MT pulse alone, or None for each."""
    candidates = measurements(session.scans, TRANSMIT_SUFFIXES)
    without_mt = [series for series in all_series if series.contrast and not series.contrast.mt]
    with_mt = [series for series in all_series if series not in without_mt]
    distinct = [series for series in without_mt if not series.repeats]
    excitation = choose(candidates, session.of(*distinct), session)
    if not excitation:  # a scan may be linked to the repeats only
        excitation = choose(candidates, session.of(*without_mt), session)

    images_without_mt = {path for series in without_mt for path in series.images}
    images_with_mt = {path for series in with_mt for path in series.images}
    for_pulse_only = []
    for candidate in candidates:
        linked = targets(candidate, session)
        if linked & images_with_mt and not linked & images_without_mt:
            for_pulse_only.append(candidate)
    pulse = choose(for_pulse_only, session.of(with_mt[0]), session) if for_pulse_only else None
    if pulse and not excitation:
        raise _only_for_the_pulse(pulse)
    return excitation, pulse
