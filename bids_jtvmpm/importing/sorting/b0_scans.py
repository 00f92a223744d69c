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
    """Return the magnitude images of a series, without any field map in Hz."""
    return [image for image in series.magnitudes if not _in_hertz(image)]


def _field_map(
    series: ScannedSeries, fields: list[ScannedImage], partner: ScannedSeries
) -> Measurement:
    """Name a B0 map and the magnitudes that its partner holds.

    ``fields`` are one map in Hz, one phase difference, or the phases of two echoes.
    """
    magnitudes = _anatomy(partner)
    if _in_hertz(fields[0]):
        return [
            BidsFile(series, fields[0], "fieldmap", sidecar={"Units": "Hz"}),
            BidsFile(partner, magnitudes[0], "magnitude"),
        ]
    partner.require(magnitudes, EchoTime="seconds, one for each image")
    magnitude_files = [
        BidsFile(partner, image, f"magnitude{k}") for k, image in enumerate(magnitudes, 1)
    ]
    if len(fields) == 2:
        series.require(fields, EchoTime="seconds, one for each image")
        phase_files = [BidsFile(series, image, f"phase{k}") for k, image in enumerate(fields, 1)]
        return phase_files + magnitude_files
    times = [image.header["EchoTime"] for image in magnitudes]
    if len(times) == 1:
        times = [fields[0].header.get(key) for key in ("EchoTime1", "EchoTime2")]
        if times[0] != magnitudes[0].header["EchoTime"] or times[1] is None:
            raise partner.refusal("one of the two echoes of this B0 map is missing")
    series.why.append(f"TE {1000 * times[0]:g} and {1000 * times[1]:g} ms")
    sidecar = {"EchoTime1": times[0], "EchoTime2": times[1], "EchoTime": None}
    return [BidsFile(series, fields[0], "phasediff", sidecar=sidecar), *magnitude_files]


def sort_field_maps(session: Sequence[ScannedSeries], problems: Problems) -> list[Measurement]:
    """Return the B0 maps among the series of a session, each with its magnitudes."""
    scans = [series for series in session if series.kind == "B0"]
    measurements = []
    for series in scans:
        fields = [image for image in series.images if _in_hertz(image)]
        fields = fields or [image for image in series.images if image.part == "phase"]
        if not fields:
            continue
        partners = [
            other
            for other in scans
            if 0 < len(_anatomy(other)) <= 2
            and other.protocol_name == series.protocol_name
            and all(image.shape == fields[0].shape for image in _anatomy(other))
        ]
        if len(fields) > 2:
            series.leave("a time series of B0 maps")
        elif partner := nearest(partners, series):
            with problems.collect():
                measurements.append(_field_map(series, fields, partner))
        else:
            series.leave("a B0 map without magnitude images of its size")
    number_runs(measurements)
    return measurements
