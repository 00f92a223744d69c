"""Find and read the table that names an atlas's regions, as people and spreadsheets save it."""

import csv
import itertools
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from ...bids.json_files import decode
from ...errors import InputError

_WHOLE = re.compile(r"([+-]?\d+)(?:[.,]0*)?")
_BACKGROUND = re.compile(
    r"back|unknown|unlabel|unclass|clear|none|null|outside|air$|\W*$|n/a", re.I
)
_SIDED = re.compile(r"left|right|(?<![a-z])[lr]h?(?![a-z])", re.I)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a\0"))


def table_beside(image: Path) -> Path | None:
    """Return the TSV of the image's name, or of that name with fewer entities, as BIDS inherits."""
    *entities, suffix = re.sub(r"\.nii(\.gz)?$", "", image.name).split("_")
    fitting = [
        path
        for path in sorted(image.parent.glob("*.tsv"))
        if (parts := path.stem.split("_"))[-1] == suffix
        and set(parts[:-1]) <= set(entities)
        and (parts[:-1] == entities or _same_atlas(parts[:-1], entities))
    ]
    return max(fitting, key=lambda path: len(path.name), default=None)


def _same_atlas(own: list[str], entities: list[str]) -> bool:
    """Tell whether a table keeps what names the atlas: a bare ``dseg.tsv`` names tissues."""
    naming = [one for one in entities if one.startswith(("atlas-", "seg-")) or "-" not in one]
    naming = naming or [one for one in entities if one.startswith("desc-")]
    return bool(naming) and set(naming) <= set(own)


def _cells(line: str, delimiter: str) -> list[str]:
    """Split one line alone, so that a stray quote cannot swallow the regions below it."""
    row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [" ".join(cell.split()) for cell in row]


def _rows(table: Path) -> Iterator[tuple[int, str, str]]:
    """Yield the line number, index and name of each row below the header, wherever that is."""
    lines = decode(table.read_bytes()).translate(_INVISIBLE).splitlines()
    for (first, line), delimiter in itertools.product(enumerate(lines), "\t,;"):
        header = _cells(line.lower(), delimiter)
        if "index" in header and "name" in header:
            for number, row in enumerate(lines[first + 1 :], first + 2):
                cells = _cells(row, delimiter)
                if any(cells[len(header) :]) and delimiter != "\t":
                    raise InputError(
                        f"{table}: line {number} has more cells than the header. Put names "
                        f"that hold {delimiter!r} in quotes, or separate the cells by tabs."
                    )
                if any(cells) and [cell.lower() for cell in cells] != header:
                    named = dict(zip(header, cells, strict=False))
                    yield number, named.get("index", ""), named.get("name", "")
            return
    raise InputError(f"{table}: needs a header with the columns index and name. Correct it.")


def read_names(table: Path | None) -> dict[int, str]:
    """Read a BIDS ``dseg.tsv``."""
    names: dict[int, str] = {}
    try:
        rows = list(_rows(table)) if table else []
    except csv.Error as error:
        raise InputError(
            f"{table}: is no table ({error}). Save it as tab-separated text."
        ) from None
    for line, index, name in rows:
        if not (whole := _WHOLE.fullmatch(index)) or re.fullmatch(r"[1-9]\d{0,2}[.,]000", index):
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
