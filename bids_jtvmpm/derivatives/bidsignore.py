"""Keep ``.bidsignore`` complete, also in a folder that an earlier release set up."""

from pathlib import Path

from .files import write_text
from .names import BIDSIGNORE


def ignore_in_validation(output_dir: Path) -> None:
    """Add the patterns that the file lacks, and keep every line that it has."""
    path = output_dir / ".bidsignore"
    lines = path.read_text("utf-8", "replace").splitlines() if path.exists() else []
    if missing := [pattern for pattern in BIDSIGNORE if pattern not in lines]:
        write_text(path, "\n".join([*lines, *missing]) + "\n")
