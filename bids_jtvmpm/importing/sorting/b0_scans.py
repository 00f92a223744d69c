"""Name the images of B0 maps."""

from collections.abc import Sequence

from ...errors import Problems
from ..scanned_series import (
    BidsFile,
    Measurement,
    ScannedImage,
    ScannedSeries,
    nearest,
    number_runs,
)


def _in_hertz(image: ScannedImage) -> bool:
    return "FIELDMAPHZ" in image.types or image.header.get("Units") == "Hz"


def _anatomy(series: ScannedSeries) -> list[ScannedImage]:
    return [image for image in series.magnitudes if not _in_hertz(image)]


def _field_map(
    series: ScannedSeries, fields: list[ScannedImage], partner: ScannedSeries
) -> Measurement:
    magnitudes = _anatomy(partner)
    if _in_hertz(fields[0]):
        return [
            BidsFile(series, fields[0], "fieldmap", sidecar={"Units": "Hz"}),
            BidsFile(partner, magnitudes[0], "magnitude"),
        ]
    partner.require(magnitudes, EchoTime="seconds, one for each image")
    targets = [BidsFile(partner, image, f"magnitude{k}") for k, image in enumerate(magnitudes, 1)]
    if len(fields) == 2:
        series.require(fields, EchoTime="seconds, one for each image")
        return [BidsFile(series, image, f"phase{k}") for k, image in enumerate(fields, 1)] + targets
    times = [image.header["EchoTime"] for image in magnitudes]
    if len(times) == 1:
        times = [fields[0].header.get(key) for key in ("EchoTime1", "EchoTime2")]
        if times[0] != magnitudes[0].header["EchoTime"] or times[1] is None:
            raise partner.refusal("one of the two echoes of this B0 map is missing")
    series.why.append(f"TE {1000 * times[0]:g} and {1000 * times[1]:g} ms")
    sidecar = {"EchoTime1": times[0], "EchoTime2": times[1], "EchoTime": None}
    return [BidsFile(series, fields[0], "phasediff", sidecar=sidecar), *targets]


def sort_field_maps(series: Sequence[ScannedSeries], problems: Problems) -> list[Measurement]:
    """Return the B0 maps among the series of a session, each with its magnitudes."""
    own, found = [one for one in series if one.kind == "B0"], []
    for one in own:
        fields = [image for image in one.images if _in_hertz(image)]
        fields = fields or [image for image in one.images if image.part == "phase"]
        if not fields:
            continue
        partners = [
            other
            for other in own
            if 0 < len(_anatomy(other)) <= 2
            and other.protocol_name == one.protocol_name
            and all(image.shape == fields[0].shape for image in _anatomy(other))
        ]
        if len(fields) > 2:
            one.leave("a time series of B0 maps")
        elif partner := nearest(partners, one):
            with problems.collect():
                found.append(_field_map(one, fields, partner))
        else:
            one.leave("a B0 map without magnitude images of its size")
    number_runs(found)
    return found
