"""The table of known pulse sequences: ours in ``sequences.tsv``, and a study's own before it."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from ..bids.json_files import as_flag
from ..bids.tables import read_table
from ..errors import InputError

IN_DATASET = Path("code", "import-sequences.tsv")
WANTED = ("echoes", "TB1EPI", "TB1AFI", "TB1DAM", "TB1TFL", "TB1RFM", "TB1map", "B0", "RB1COR")
# The kinds of sequence that give none of our maps, and how the table of series says so.
UNWANTED = {
    "localiser": "a localiser",
    "echo-planar": "echo-planar",
    "prepared": "magnetisation-prepared",
    "unspoiled": "steady-state free precession",
}
_TOO_SHORT = 3  # letters of a calibration scan's word, which may stand in another by chance


class KnownSequence(NamedTuple):
    """A ``word`` in the name of a sequence, and what such a sequence gives.

    One that ``marks_mt`` states every MT pulse in its headers, so no mark means no pulse.
    """

    word: str
    kind: str
    marks_mt: bool


def _read(path: Path) -> list[KnownSequence]:
    kinds = {kind.lower(): kind for kind in (*WANTED, *UNWANTED)}
    sequences = []
    for line, cells in read_table(path, ("word", "kind"), ("marks_mt",)).rows:
        kind, marks_mt = kinds.get(cells["kind"].lower()), as_flag(cells.get("marks_mt") or "no")
        if not cells["word"] or kind is None or marks_mt is None:
            raise InputError(
                f"{path}: line {line} needs a word, a kind among {', '.join(kinds.values())}, and "
                "yes or no under marks_mt. Correct it."
            )
        sequences.append(KnownSequence(cells["word"].lower(), kind, marks_mt))
    return sequences


def known_sequences(bids_dir: Path) -> list[KnownSequence]:
    """Return the rows of the dataset's table, if it has one, and then ours."""
    own = bids_dir / IN_DATASET
    ours = _read(Path(__file__).with_name("sequences.tsv"))
    return _read(own) + ours if os.path.lexists(own) else ours


def look_up(name: str, table: list[KnownSequence]) -> KnownSequence | None:
    """Return the first row whose word stands in a name with no letter before or after it."""
    for row in table:
        if re.search(rf"(?<![a-z]){re.escape(row.word)}(?![a-z])", name.lower()):
            return row
    return None


def resembled(name: str, table: list[KnownSequence]) -> KnownSequence | None:
    """Return the first wanted row whose word is any part of a name, as in a site's own build."""
    telling = (row for row in table if row.kind == "echoes" or len(row.word) > _TOO_SHORT)
    return next((row for row in telling if row.kind in WANTED and row.word in name.lower()), None)
