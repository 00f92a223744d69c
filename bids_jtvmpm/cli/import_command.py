"""The command line of ``bids-jtvmpm-import``, its progress and its table."""

import argparse
import contextlib
import logging
import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..grouping import grouped
from ..printing import printable
from ..version import __version__

if TYPE_CHECKING:  # so that --help need not wait for NumPy
    from ..importing.progress import Progress
    from ..importing.scanned_series import BidsFile, ScannedSeries

log = logging.getLogger(__name__)

_LOG_INTERVAL = 2  # seconds between two lines of progress in a log file
_TERMINAL_INTERVAL = 0.1  # seconds between two updates of the line on a terminal
_FILE_WIDTH = 10_000  # characters, so that the table's rows are not folded in a file
_ERASE_LINE = "\x1b[K"


class PlainText(logging.Formatter):
    """A formatter that keeps control characters in a file's name from acting on the terminal."""

    def format(self, record: logging.LogRecord) -> str:
        """Return the message on one line."""
        return printable(super().format(record))


def _label(prefix: str) -> Callable[[str], str]:
    """Return a parser of a BIDS label, which may be given with its prefix or without."""

    def label(text: str) -> str:
        text = text.removeprefix(prefix)
        if not re.fullmatch("[A-Za-z0-9]+", text):
            raise argparse.ArgumentTypeError("use only letters and digits")
        return text

    return label


def build_import_parser() -> argparse.ArgumentParser:
    """Return the parser of ``bids-jtvmpm-import``."""
    parser = argparse.ArgumentParser(
        "bids-jtvmpm-import",
        description="Add a session or a study of multi-parameter mapping to a BIDS dataset.",
        epilog="Names, IDs and dates do not reach the dataset. Faces do.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "source",
        type=Path,
        metavar="SOURCE",
        help="a folder or archive of DICOM, or of what dcm2niix, hMRI or SPM wrote",
    )
    add("bids_dir", type=Path, metavar="BIDS_DIR", help="the dataset to create or to add to")
    for name, prefix, default in (
        ("participant", "sub-", "the next number"),
        ("session", "ses-", "no session"),
    ):
        add(f"--{name}-label", type=_label(prefix), metavar="L", help=f"default: {default}")
        add(f"--{name}_label", type=_label(prefix), help=argparse.SUPPRESS)
    add("--dry-run", "--dry_run", action="store_true", help="print the table, and write nothing")
    add(
        "--rules",
        type=Path,
        metavar="FILE",
        help="what the headers do not say (default: BIDS_DIR/code/import-rules.json)",
    )
    add(
        "--skip",
        type=int,
        nargs="+",
        action="extend",
        default=[],
        metavar="N",
        help="leave the series with these numbers",
    )
    add(
        "--join-studies",
        "--join_studies",
        action="store_true",
        help="take several studies of one person for one visit, as after a restart of the console",
    )
    add(
        "--study",
        type=Path,
        metavar="TABLE",
        help="import the subfolders of SOURCE, by a table of folder, participant and session",
    )
    add("--draft", action="store_true", help="only write that table, or add the rows that it lacks")
    add("--version", action="version", version=f"%(prog)s {__version__}")
    return parser


@contextlib.contextmanager
def progress() -> Iterator["Progress"]:
    """Yield a function that shows progress: on one line of a terminal, or as lines of the log."""
    terminal = sys.stderr.isatty()
    interval = _TERMINAL_INTERVAL if terminal else _LOG_INTERVAL
    shown_stage = ""
    shown_at = 0.0

    def show(stage: str, done: int, total: int) -> None:
        nonlocal shown_stage, shown_at
        waited = time.monotonic() - shown_at > interval
        if stage == shown_stage and not waited and done < total:
            return
        shown_stage = stage
        shown_at = time.monotonic()
        if not terminal:
            log.info("%s: %d of %d", stage, done, total)
        else:
            line = f"{stage}: {done} of {total}" if done < total else ""
            print(_ERASE_LINE + line, end="\r", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        if terminal:
            print(_ERASE_LINE, end="", file=sys.stderr, flush=True)


def _became(files: Sequence["BidsFile"]) -> str:
    """Return the names of a series' files, without the entities in which they differ."""
    names = []
    for alike in grouped(files, lambda file: file.suffix):
        shared = []
        for key in ("acq", "ce", "rec", "run", "flip", "mt", "part", "chunk"):
            label = alike[0].entities.get(key)
            if label and all(file.entities.get(key) == label for file in alike):
                shared.append(f"{key}-{label}")
        name = "_".join([*shared, alike[0].suffix])
        names.append(f"{name} ({len(alike)})" if len(alike) > 1 else name)
    return ", ".join(names)


def _row(series: "ScannedSeries", files: Sequence["BidsFile"]) -> list[str]:
    """Return the cells of the table for a series and the files that it became."""
    why = list(series.why)
    served = sorted({other.series.number for file in files for other in file.serves})
    if served:
        why.append(f"for series {', '.join(map(str, served))}")
    if files:
        became = _became(files)
        why += [f"UNCHECKED: {text}" for text in series.unchecked]
    else:
        became = "undecided" if series.kind else "left out"
    return [str(series.number), series.name, became, "; ".join(dict.fromkeys(why))]


def print_table(session: Sequence["ScannedSeries"], files: Sequence["BidsFile"]) -> None:
    """Print each series, what it became and why. No text is taken for markup."""
    table = Table("Series", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in ("Name", "Became", "Why"):
        table.add_column(heading, overflow="fold")
    for series in session:
        cells = _row(series, [file for file in files if file.series is series])
        table.add_row(*map(Text, cells))
    console = Console(width=None if sys.stdout.isatty() else _FILE_WIDTH)
    with console.capture() as captured:
        console.print(table)
    text = "\n".join(line.rstrip() for line in captured.get().splitlines())
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
