"""Say which B1 scan serves each collection, and which B0 map each SE/STE scan."""

import math
from collections.abc import Sequence

from ..scanned_series import Measurement, nearest
from .b1_scans import METHODS

_VOLTAGE_STEP = 0.1  # relative; voltages that are closer count as equally good


def _transmit_for(collection: Measurement, candidates: Sequence[Measurement]) -> Measurement:
    """Choose a B1 scan: of that station and voltage, before the end, filtered alike, and near."""
    end, first = max(file.series.position for file in collection), collection[0].image

    def rank(scan: Measurement) -> tuple[bool, int, bool, bool, int]:
        image, position = scan[0].image, scan[0].series.position
        own, wanted = (one.header.get("TxRefAmp", 0) for one in (image, first))
        mismatch = abs(math.log(own / wanted)) if own and wanted else 0
        return (
            not image.overlaps(first),
            int(mismatch / _VOLTAGE_STEP),
            position > end,
            image.filters != first.filters,
            abs(position - end),
        )

    return min(candidates, key=rank)


def link_transmit(collections: Sequence[Measurement], transmit: Sequence[Measurement]) -> None:
    """Give each collection a B1 scan of the best method. R2* alone, from MEGRE, needs none."""
    if not transmit:
        return
    best_method = min((scan[0].suffix for scan in transmit), key=METHODS.index)
    candidates = [scan for scan in transmit if scan[0].suffix == best_method]
    for collection in collections:
        if collection[0].suffix != "MEGRE":
            magnitudes = [file for file in collection if file.image.part == "mag"]
            for file in _transmit_for(collection, candidates):
                file.serves += magnitudes
    if any(scan[0].serves for scan in transmit):
        for scan in transmit:
            if not scan[0].serves:
                scan[0].series.why.append("not linked, since another B1 scan serves")


def link_field_maps(transmit: Sequence[Measurement], field_maps: Sequence[Measurement]) -> None:
    """Give each SE/STE scan the nearest B0 map, with which its distortion can be undone."""
    usable = {files[0].series: files for files in field_maps if files[0].suffix != "phase1"}
    se_ste_scans = [scan for scan in transmit if scan[0].suffix == "TB1EPI"]
    for scan in se_ste_scans:
        if closest := nearest(usable, scan[0].series):
            field = usable[closest][0]
            field.serves += scan
            name = field.image.header.get("B0FieldIdentifier", f"series{closest.number}")
            for file in usable[closest]:
                file.sidecar["B0FieldIdentifier"] = name
            for file in scan:
                file.sidecar["B0FieldSource"] = file.image.header.get("B0FieldSource", name)
