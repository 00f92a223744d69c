"""Check that the series which we use come from one visit of one person."""

from collections.abc import Sequence

from ...errors import InputError
from ..headers import PERSON, VISIT
from ..scanned_series import ScannedSeries

_STUDY = "StudyInstanceUID"
_JOIN = " If the console was restarted within one visit, pass --join-studies."


def _refusal(first: ScannedSeries, second: ScannedSeries, cause: str, what: str) -> str:
    return (
        f"{first} and {second} {cause}, so the source holds several {what}. Import each from a "
        "folder of its own, or leave one with --skip."
    )


def check_one_visit(used: Sequence[ScannedSeries], join_studies: bool) -> None:
    """Refuse series that differ in person or visit, without printing the values that differ."""
    for key in (*PERSON, *VISIT):
        stating = [series for series in used if key in series.identity]
        other = next((s for s in stating if s.identity[key] != stating[0].identity[key]), None)
        if other and not (key == _STUDY and join_studies):
            what = "people" if key in PERSON else "people or sessions"
            text = _refusal(stating[0], other, f"differ in {key}", what)
            raise InputError(text + _JOIN if key == _STUDY else text)
    if join_studies:
        return
    # dcm2niix removes the UIDs, and then only this shows a second study.
    unidentified = [series for series in used if _STUDY not in series.identity and series.number]
    by_number: dict[int, ScannedSeries] = {}
    for series in unidentified:
        first = by_number.setdefault(series.number, series)
        if first is not series:
            cause = "are different scans with one number"
            raise InputError(_refusal(first, series, cause, "people or sessions") + _JOIN)
