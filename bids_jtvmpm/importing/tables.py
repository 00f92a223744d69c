"""Read the tables that users write for the importer, as editors and spreadsheets save them."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path

from ..bids.json_files import MAX_BYTES, check_present, decode
from ..errors import InputError

_SEPARATORS = "\t;,"
_TEXT_MARK = "'"  # that keeps a spreadsheet from taking a cell for a formula


def _cell(text: str) -> str:
    text = text.strip().strip("\0\x1a")
    return "" if text.lower() == "n/a" else text.removeprefix(_TEXT_MARK)


def as_text(cell: str) -> str:
    """Return a cell such that a spreadsheet takes it for text, and ``read_table`` as it was."""
    return _TEXT_MARK + cell if cell.startswith(("=", "+", "-", "@", _TEXT_MARK)) else cell


def read_table(path: Path, columns: Sequence[str]) -> list[tuple[int, dict[str, str]]]:
    """Return the number and the cells of each line below the one that names these columns.

    Empty lines are passed over, and so is a title above the columns' names.
    """
    check_present(path)
    try:
        with path.open("rb") as stream:
            text = decode(stream.read(MAX_BYTES)).lstrip("\ufeff")
        for separator in _SEPARATORS:
            rows = csv.reader(io.StringIO(text, newline=None), delimiter=separator)
            for header in rows:
                names = [_cell(name).lower() for name in header]
                if set(columns) <= set(names):
                    return [
                        (rows.line_num, dict(zip(names, cells + [""] * len(names), strict=False)))
                        for row in rows
                        if any(cells := list(map(_cell, row)))
                    ]
    except (OSError, csv.Error) as error:
        raise InputError(f"{path}: cannot be read ({error}). Save it again as text.") from None
    raise InputError(f"{path}: no line names the columns {', '.join(columns)}. Add one, with tabs.")
