"""Find and read the table that names an atlas's regions, as people and spreadsheets save it."""

import re
from collections.abc import Mapping
from pathlib import Path

from ...bids.tables import read_table
from ...errors import InputError

_WHOLE = re.compile(r"([+-]?\d+)(?:[.,]0*)?")  # 7, or 7.0 and 7,0 as spreadsheets write it
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]000")  # 2,000 may mean 2 or 2000
# How the names begin that tables give to the background.
_BACKGROUND = re.compile(
    r"back|unknown|unlabel|unclass|clear|none|null|outside|air$|\W*$|n/a", re.I
)
_SIDED = re.compile(r"left|right|(?<![a-z])[lr]h?(?![a-z])", re.I)  # also L, R, lh and rh


def table_beside(image: Path) -> Path | None:
    """Return the TSV of the image's name, or of that name with fewer entities, as BIDS inherits."""
    *entities, suffix = re.sub(r"\.nii(\.gz)?$|\.mg[hz]$", "", image.name).split("_")

    def fits(table: Path) -> bool:
        *table_entities, table_suffix = table.stem.split("_")
        if table_suffix != suffix or not set(table_entities) <= set(entities):
            return False
        return table_entities == entities or _same_atlas(table_entities, entities)

    fitting = filter(fits, sorted(image.parent.glob("*.tsv")))
    return max(fitting, key=lambda path: len(path.name), default=None)


def _same_atlas(table_entities: list[str], image_entities: list[str]) -> bool:
    """Tell whether a table keeps what names the atlas: a bare ``dseg.tsv`` names tissues.

    That is ``atlas``, ``seg`` and any word without a key, or for want of these ``desc``.
    """
    naming = [
        part for part in image_entities if part.startswith(("atlas-", "seg-")) or "-" not in part
    ]
    naming = naming or [part for part in image_entities if part.startswith("desc-")]
    return bool(naming) and set(naming) <= set(table_entities)


def read_names(table: Path | None) -> dict[int, str]:
    """Return the names in a BIDS ``dseg.tsv`` by their index; none without a table."""
    names: dict[int, str] = {}
    for line, cells in read_table(table, ("index", "name")).rows if table else ():
        index, name = cells["index"], " ".join(cells["name"].split())
        whole = _WHOLE.fullmatch(index)
        if not whole or _MAYBE_THOUSANDS.fullmatch(index):
            raise InputError(
                f"{table}: line {line} has the index {index!r}. Write a plain whole number."
            )
        if name and names.setdefault(int(whole[1]), name) != name:
            raise InputError(f"{table}: line {line} gives index {index} a second name. Keep one.")
    return names


def matched(names: Mapping[int, str], highest: int, table: Path | None) -> dict[int, str]:
    """Return names by label, for an image whose labels go up to ``highest``.

    Tables made from FSL's count the regions from 0, while their images count them from 1.
    """
    if 0 not in names or _BACKGROUND.match(names[0]):
        return dict(names)
    if highest == max(names) + 1:
        return {index + 1: name for index, name in names.items()}
    if _SIDED.search(names[0]):
        raise InputError(
            f"{table}: calls index 0 {names[0]!r}, but 0 is the image's background, so the sides "
            "may be swapped. Make each index the value that its region has in the image."
        )
    return dict(names)
