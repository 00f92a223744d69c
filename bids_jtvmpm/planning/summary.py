"""Describe a planned acquisition in words, for ``--dry-run``."""

from collections.abc import Iterator

from .plan import Acquisition

_LEVELS = {"fail": "Failure", "warn": "Warning", "note": "Note"}


def describe_plan(plan: Acquisition) -> Iterator[str]:
    """Yield the series, the calibration and the maps, one line each."""
    for series in plan.series:
        times = ", ".join(f"{1000 * time:g}" for time in series.echo_times)
        parts = [f"{len(series.images)} echo(es)", f"TE {times} ms" if times else "TE not stated"]
        if contrast := series.contrast:
            parts[:0] = [
                f"flip {contrast.flip_angle:g} deg",
                f"TR {1000 * contrast.repetition_time:g} ms",
                f"MT {'on' if contrast.mt else 'off'}",
            ]
        parts += [f"repeats {series.repeats}"] * bool(series.repeats)
        yield f"{series.label}: {', '.join(parts)}"
    if scan := plan.transmit:
        unwarped = f", unwarped with {scan.field_map.image.name}" if scan.field_map else ""
        yield f"B1: {scan.kind} ({scan.images[0].name}){unwarped}"
    elif plan.unicort:
        yield "B1: inferred from R1 by UNICORT, if a whole human brain is in view"
    else:
        yield "B1: none, so the maps are uncorrected" if "R1" in plan.maps() else "B1: not needed"
    if scan := plan.mt_transmit:
        yield f"B1 of the MT pulse: {scan.kind} ({scan.images[0].name})"
    sources = ", ".join(dict.fromkeys(scan.image.name for scan in plan.receive))
    yield (
        f"Receive field: {plan.receive[0].kind} ({sources})"
        if plan.receive
        else "Receive field: none"
    )
    names = [name + " (of a whole human brain)" * (name == "PD") for name in plan.maps()]
    yield f"Maps: {', '.join([*names, 'S0'])}"
    yield from (f"No {name}: it {reason}" for name, reason in plan.missing_maps().items())
    for note in plan.notes:
        yield " ".join(filter(None, [f"{_LEVELS[note.level]} [{note.code}]:", *note[2:]]))
