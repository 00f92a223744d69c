"""Deal with the series that are damaged or incomplete."""

from collections.abc import Mapping, Sequence

from ...errors import Problems
from ..scanned_series import ScannedSeries
from . import se_ste
from .kinds import is_named_localiser
from .repeats import unlike

_SETTINGS = ("ImageType", "FlipAngle", "RepetitionTimeExcitation", "MTState", "ScanOptions")


def _is_repeat(series: ScannedSeries, broken: ScannedSeries) -> bool:
    own, other = series.images[0].header, broken.images[0].header
    same_settings = all(own.get(key) == other.get(key) for key in _SETTINGS)
    unreadable = not all(broken.images[0].shape)
    same_place = unreadable or broken.images[0].overlaps(series.images[0])
    return (
        series.name == broken.name and same_settings and same_place and not unlike(broken, series)
    )


def _repeat_of(broken: ScannedSeries, session: Sequence[ScannedSeries]) -> ScannedSeries | None:
    """Return the whole series that was acquired in place of a broken one."""
    later = [series for series in session if series.position > broken.position and series.kind]
    for series in later:
        if not series.faults and _is_repeat(series, broken):
            return series
        if series.kind == "echoes" and broken.kind == "RB1COR":
            break  # the scans after it were made for another series
    return None


def _stands_alone(broken: ScannedSeries, session: Sequence[ScannedSeries]) -> bool:
    """Tell whether a gradient echo would give no map even if it were whole, as a clinical T1w."""
    header = broken.images[0].header
    planned = broken.protocol.echoes if broken.protocol else broken.echoes_in_files
    single = planned == 1 and len(broken.magnitudes) <= 1 and not broken.rule

    def may_belong(other: ScannedSeries) -> bool:
        keys = "PulseSequenceDetails", "MRAcquisitionType"
        same_method = all(other.images[0].header.get(key) == header.get(key) for key in keys)
        # One contrast of a protocol is not a lone echo beside a scan of many with other voxels.
        like_it = len(other.magnitudes) == 1 or other.images[0].voxel[0] in broken.images[0].voxel
        return same_method and like_it

    others = [other for other in session if other.kind == "echoes" and other is not broken]
    return broken.kind == "echoes" and single and not any(map(may_belong, others))


def set_aside_broken(session: Sequence[ScannedSeries], problems: Mapping[str, Problems]) -> None:
    """Leave each faulty series, and refuse it unless we can do without.

    ``problems`` are kept by the kind of series. Without images, nothing tells the kind.
    """
    only_short = set()
    for series in session:
        if series.kind == "TB1EPI" and not series.faults and (cause := se_ste.shortfall(series)):
            series.faults.append(cause)
            only_short.add(series)
    for series in session:
        if not series.faults or (series.images and not series.kind):
            continue
        if not series.images and is_named_localiser(series):
            series.leave("a damaged localiser")
            continue
        cause = series.faults[0]
        if len(series.faults) > 1:
            cause += f" (and {len(series.faults) - 1} more)"
        if series.images and (repeat := _repeat_of(series, session)):
            series.give_way(f"aborted, and repeated as series {repeat.number}: {cause}")
        elif series in only_short and se_ste.serves_in_part(series):
            series.why.append(f"warning: {cause}, so a high B1 is measured less well")
        elif series.images and _stands_alone(series, session):
            series.leave(f"one gradient echo with no partner, and damaged: {cause}")
        else:
            problems[series.kind].add(*series.refusal(cause).problems)
            series.leave(f"incomplete: {cause}")
