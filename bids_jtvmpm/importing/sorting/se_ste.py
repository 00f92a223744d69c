"""The angles and times of SE/STE B1 scans, which each sequence keeps in fields of its own."""

from dataclasses import dataclass

from ...errors import InputError
from ..scanned_series import BidsFile, Measurement, ScannedSeries

_CHECKED = "seste1d3d2"  # the only one whose real headers we have seen
_BY_SCANNER = ("b1sev1a", "b1sev1a3d2", "b1sev1b3d2", "b1epi2f3d2", "b1epi2g3d2")


@dataclass(frozen=True)
class _Layout:
    """Where ``alFree`` holds the mixing time, and the echo spacing in µs if it is fixed."""

    mixing: int
    spacing: float | None = None


# As the hMRI toolbox reads them.
_PRISMA, _SEVEN_TESLA = _Layout(13), _Layout(0, 540)
_LAYOUTS = {
    **dict.fromkeys(("seste1d3d2", "seste1e3d2", "seste1f3d2", "seste1h3d2"), _PRISMA),
    **dict.fromkeys(("b1v2d3d2", "b1epi2d3d2"), _SEVEN_TESLA),
    "b1epi2b3d2": _Layout(1, 540),
    "b1epi4a3d2": _Layout(1, 330),
}


def _layout(series: ScannedSeries) -> _Layout | None:
    header = series.images[0].header
    name = header.get("SequenceName", "").lstrip("*").lower()
    if name in _BY_SCANNER:
        model = header.get("ManufacturersModelName", "")
        return _PRISMA if "Prisma" in model else _SEVEN_TESLA if "7T" in model else None
    return _LAYOUTS.get(name)


def _fill_from_protocol(series: ScannedSeries) -> None:
    """Put the protocol's values in the headers, unless the rules give their own."""
    protocol, layout = series.protocol, _layout(series)
    if protocol is None or layout is None:
        return
    longs, doubles = (*protocol.longs, *[0] * 14), (*protocol.doubles, *[0] * 4)
    start, step = (230, 10) if layout is _PRISMA else doubles[2:4]  # of the refocusing pulse
    readout = (layout.spacing or 2 * longs[4] + longs[5]) * protocol.lines / 1e6
    for k, image in enumerate(series.magnitudes):
        values = {
            "FlipAngle": (start - k // 2 * step) / 2,
            "MixingTime": longs[layout.mixing] / 1e6,
            "TotalReadoutTime": 1 / protocol.phase_bandwidth
            if protocol.phase_bandwidth
            else readout,
        }
        image.header.update({k: v for k, v in values.items() if v > 0 and k not in series.rule})
    if _CHECKED not in series.images[0].sequence and "FlipAngle" not in series.rule:
        series.unchecked.append("the angles and times are read as the hMRI toolbox reads them")


def shortfall(series: ScannedSeries) -> str:
    """Say what a scan lacks, if anything. The angle of a pair follows from its place."""
    echoes = [image.header.get("EchoNumber", 1) for image in series.magnitudes]
    planned = series.protocol.measurements if series.protocol else 0
    if echoes and echoes != [1, 2] * (len(echoes) // 2):
        return "its spin echoes and stimulated echoes do not come in pairs"
    if echoes and len(echoes) < 2 * planned:
        return f"it holds {len(echoes) // 2} of its {planned} pairs of echoes"
    return ""


def spin_and_stimulated(series: ScannedSeries) -> Measurement:
    """Name the pairs in the order of acquisition, or ask for their parameters."""
    images = series.magnitudes
    if len(images) < 6:
        raise series.refusal("SE/STE needs at least three pairs of magnitude images")
    _fill_from_protocol(series)
    if len({image.header.get("FlipAngle") for image in images}) != len(images) // 2:
        for image in images:  # the standard field holds one angle for all, or none
            image.header.pop("FlipAngle", None)
    try:
        series.require(
            images,
            FlipAngle=f"{len(images) // 2} angles α of the α–2α–α train, as a list in degrees",
            MixingTime="seconds",
            TotalReadoutTime="seconds",
            EchoTime="seconds",
        )
    except InputError:
        if series.protocol is None and _layout(series):
            series.why.append("its DICOM files would give what dcm2niix has dropped")
        raise
    first, last = images[0].header, images[-1].header
    series.why.append(
        f"SE/STE at {first['FlipAngle']:g}° to {last['FlipAngle']:g}°, "
        f"mixing time {1000 * first['MixingTime']:g} ms"
    )
    if "PhaseEncodingDirection" not in first:
        series.why.append("no unwarping without a PhaseEncodingDirection from the rules")
    elif "PhaseEncodingDirection" not in series.rule:
        series.unchecked.append("the sign of PhaseEncodingDirection is Siemens' own flag")
    return [
        BidsFile(series, image, "TB1EPI", {"echo": str(k % 2 + 1), "flip": f"{k // 2 + 1:02}"})
        for k, image in enumerate(images)
    ]
