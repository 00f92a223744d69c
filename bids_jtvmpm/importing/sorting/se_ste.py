"""The angles and times of SE/STE B1 scans, which each sequence keeps in fields of its own."""

from dataclasses import dataclass

from ...errors import InputError
from ..scanned_series import BidsFile, Measurement, ScannedSeries
from ..siemens import Protocol

_CHECKED = "seste1d3d2"  # the only one that we have checked against real images
_LEAST_PAIRS = 3  # of a spin echo and a stimulated echo, in one scan
_USED_PAIRS = 5  # the method takes so many in each voxel, those with the most signal
# The sequences whose layout depends on the scanner's model.
_BY_SCANNER = ("b1sev1a", "b1sev1a3d2", "b1sev1b3d2", "b1epi2f3d2", "b1epi2g3d2")


@dataclass(frozen=True)
class _Layout:
    """Where ``alFree`` holds the mixing time, and the echo spacing in µs if it is fixed."""

    mixing: int
    spacing: float | None = None


# The layouts and angles, as the hMRI toolbox reads them.
_PRISMA = _Layout(mixing=13)
_PRISMA_FIRST_ANGLE = 230  # degrees, of the refocusing pulse
_PRISMA_ANGLE_STEP = 10  # degrees, by which it falls from pair to pair
_SEVEN_TESLA = _Layout(mixing=0, spacing=540)
_LAYOUTS = {
    **dict.fromkeys(("seste1d3d2", "seste1e3d2", "seste1f3d2", "seste1h3d2"), _PRISMA),
    **dict.fromkeys(("b1v2d3d2", "b1epi2d3d2"), _SEVEN_TESLA),
    "b1epi2b3d2": _Layout(mixing=1, spacing=540),
    "b1epi4a3d2": _Layout(mixing=1, spacing=330),
}


def _layout(series: ScannedSeries) -> _Layout | None:
    """Return the layout of a series' protocol, or None if its sequence is unknown."""
    header = series.images[0].header
    name = header.get("SequenceName", "").lstrip("*").lower()
    if name not in _BY_SCANNER:
        return _LAYOUTS.get(name)
    model = header.get("ManufacturersModelName", "")
    if "Prisma" in model:
        return _PRISMA
    if "7T" in model:
        return _SEVEN_TESLA
    return None


def _entry(values: tuple[float, ...], index: int) -> float:
    """Return an entry of ``alFree`` or ``adFree``, whose last zeros Siemens omits."""
    return values[index] if index < len(values) else 0


def _readout_time(protocol: Protocol, layout: _Layout) -> float:
    """Return the total readout time in seconds, from the bandwidth or else the echo spacing."""
    if protocol.phase_bandwidth:
        return 1 / protocol.phase_bandwidth
    spacing = layout.spacing or 2 * _entry(protocol.longs, 4) + _entry(protocol.longs, 5)  # µs
    return spacing * protocol.lines / 1e6


def _fill_from_protocol(series: ScannedSeries) -> None:
    """Put the protocol's values in the headers, unless the rules give their own."""
    protocol = series.protocol
    layout = _layout(series)
    if protocol is None or layout is None:
        return
    first_angle = _PRISMA_FIRST_ANGLE if layout is _PRISMA else _entry(protocol.doubles, 2)
    angle_step = _PRISMA_ANGLE_STEP if layout is _PRISMA else _entry(protocol.doubles, 3)
    for k, image in enumerate(series.magnitudes):
        refocusing_angle = first_angle - (k // 2) * angle_step
        values = {
            "FlipAngle": refocusing_angle / 2,
            "MixingTime": _entry(protocol.longs, layout.mixing) / 1e6,
            "TotalReadoutTime": _readout_time(protocol, layout),
        }
        for key, value in values.items():
            if value > 0 and key not in series.rule:
                image.header[key] = value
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


def serves_in_part(series: ScannedSeries) -> bool:
    """Tell whether a scan that ends early has enough pairs, from its first one on."""
    places = [
        (image.header.get("AcquisitionNumber"), image.header.get("EchoNumber", 1))
        for image in series.magnitudes
    ]
    pairs = len(places) // 2
    from_start = [(pair, echo) for pair in range(1, pairs + 1) for echo in (1, 2)]
    return pairs >= _USED_PAIRS and places == from_start


def spin_and_stimulated(series: ScannedSeries) -> Measurement:
    """Name the pairs in the order of acquisition, or ask for their parameters."""
    images = series.magnitudes
    if len(images) < 2 * _LEAST_PAIRS:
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
    first = images[0].header
    last = images[-1].header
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
