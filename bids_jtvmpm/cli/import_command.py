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

from ..importing.headers import printable
from ..version import __version__

if TYPE_CHECKING:  # so that --help need not wait for NumPy
    from ..importing.progress import Progress
    from ..importing.scanned_series import BidsFile, ScannedSeries

log = logging.getLogger(__name__)

_QUIET_SECONDS = 2  # between two lines of progress in a log file


class PlainText(logging.Formatter):
    """Keeps the control characters in a file's name from acting on the terminal."""

    def format(self, record: logging.LogRecord) -> str:
        """Return the message on one line."""
        return printable(super().format(record))


def _label(prefix: str) -> Callable[[str], str]:
    def label(text: str) -> str:
        if not re.fullmatch("[A-Za-z0-9]+", text := text.removeprefix(prefix)):
            raise argparse.ArgumentTypeError("use only letters and digits")
        return text

    return label


def build_import_parser() -> argparse.ArgumentParser:
    """Return the parser of ``bids-jtvmpm-import``."""
    parser = argparse.ArgumentParser(
        "bids-jtvmpm-import",
        description="Add one session of multi-parameter mapping scans to a BIDS dataset.",
        epilog="Names, IDs and dates do not reach the dataset. Faces do.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "source",
        type=Path,
        metavar="SOURCE",
        help="a folder of DICOM, or of the output of dcm2niix, hMRI or SPM; it is only read",
    )
    add("bids_dir", type=Path, metavar="BIDS_DIR", help="the dataset to create or to add to")
    for name, prefix, default in (
        ("participant", "sub-", "the next number"),
        ("session", "ses-", "no session"),
    ):
        flags = f"--{name}-label", f"--{name}_label"
        add(flags[0], type=_label(prefix), metavar="L", help=f"default: {default}")
        add(flags[1], type=_label(prefix), help=argparse.SUPPRESS)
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
    add("--version", action="version", version=f"%(prog)s {__version__}")
    return parser


@contextlib.contextmanager
def progress() -> Iterator["Progress"]:
    """Yield a function that shows progress: on one line of a terminal, or as lines of the log."""
    terminal, shown, last = sys.stderr.isatty(), "", 0.0

    def show(stage: str, done: int, total: int) -> None:
        nonlocal shown, last
        waited = time.monotonic() - last > (0.1 if terminal else _QUIET_SECONDS)
        if stage == shown and not waited and done < total:
            return
        shown, last = stage, time.monotonic()
        if not terminal:
            log.info("%s: %d of %d", stage, done, total)
        else:
            line = f"{stage}: {done} of {total}" if done < total else ""
            print(f"\x1b[K{line}", end="\r", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        if terminal:
            print("\x1b[K", end="", file=sys.stderr, flush=True)


def _became(targets: Sequence["BidsFile"]) -> str:
    """Return the names of a series' files, without the entities in which they differ."""
    names = []
    for suffix in dict.fromkeys(target.suffix for target in targets):
        first, *others = own = [target for target in targets if target.suffix == suffix]
        shared = [
            f"{key}-{first.entities[key]}"
            for key in ("acq", "rec", "run", "flip", "mt", "part")
            if first.entities.get(key)
            and all(other.entities.get(key) == first.entities[key] for other in others)
        ]
        names.append("_".join([*shared, suffix]) + (f" ({len(own)})" if others else ""))
    return ", ".join(names)


def print_table(series: Sequence["ScannedSeries"], targets: Sequence["BidsFile"]) -> None:
    """Print each series, what it became and why. No text is taken for markup."""
    table = Table("Series", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in ("Name", "Became", "Why"):
        table.add_column(heading, overflow="fold")
    for one in series:
        own = [target for target in targets if target.series is one]
        served = sorted({other.series.number for target in own for other in target.serves})
        why = [*one.why, *([f"for series {', '.join(map(str, served))}"] if served else [])]
        why += [f"UNCHECKED: {text}" for text in one.unchecked if own]
        became = _became(own) or ("undecided" if one.kind else "left")
        cells = str(one.number), one.name, became, "; ".join(dict.fromkeys(why))
        table.add_row(*map(Text, cells))
    console = Console(width=None if sys.stdout.isatty() else 10_000)  # a file gets whole lines
    with console.capture() as captured:
        console.print(table)
    text = "\n".join(line.rstrip() for line in captured.get().splitlines())
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
