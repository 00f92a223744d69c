"""Choose the B1 measurement of the excitation, and that of the MT pulse if it has its own."""

from collections.abc import Sequence

from ...bids.filters import TRANSMIT_SUFFIXES
from ...bids.sidecars import Scan, overriding
from ...errors import InputError
from ..plan import EchoSeries
from ..session import Session
from .links import choose, measurements, targets


def _only_for_the_pulse(measurement: list[Scan]) -> InputError:
    unlinked = overriding(measurement, {"IntendedFor": []})
    return InputError(
        f"{measurement[0].path}: IntendedFor names the MT-weighted images alone, so this scan "
        "serves the MT pulse, and none serves the excitation. If it serves both, undo the link "
        f"with this --metadata: {unlinked}. Else go without by --b1 none."
    )


def choose_transmit(
    series: Sequence[EchoSeries], session: Session
) -> tuple[list[Scan] | None, list[Scan] | None]:
    """Return the measurements for the excitation and for the MT pulse alone, or None for each."""
    candidates = measurements(session.scans, TRANSMIT_SUFFIXES)
    plain = [one for one in series if one.contrast and not one.contrast.mt]
    saturated = [one for one in series if one not in plain]
    distinct = session.of(*(one for one in plain if not one.repeats))
    excitation = choose(candidates, distinct, session) or choose(
        candidates, session.of(*plain), session
    )
    excited = {path for one in plain for path in one.images}
    pulsed = {path for one in saturated for path in one.images}
    links = [targets(one, session) for one in candidates]
    own = [
        one
        for one, paths in zip(candidates, links, strict=True)
        if paths & pulsed and not paths & excited
    ]
    pulse = choose(own, session.of(saturated[0]), session) if own else None
    if pulse and not excitation:
        raise _only_for_the_pulse(pulse)
    return excitation, pulse
