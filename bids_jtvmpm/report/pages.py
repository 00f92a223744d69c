"""Render the HTML pages, from the derivatives alone."""

import base64
import functools
from pathlib import Path
from typing import NamedTuple

import jinja2

from ..dataset.names import stem
from ..derivatives.files import locked, write_text
from ..derivatives.names import Names
from ..derivatives.outdated import known_faults
from ..derivatives.records import read_records, read_versioned
from ..errors import InputError
from ..pipeline.results import Record
from ..quality.descriptions import describe
from ..quality.typical import typical_values
from ..version import __version__

_EMBEDDED_BYTES = 6_500_000  # base64 adds a third, and the page stays under 10 MB
_TYPES = {".jpg": "image/jpeg", ".svg": "image/svg+xml"}


class Entry(NamedTuple):
    """One acquisition. ``status`` is its verdict, or else why it has no ``qc``."""

    entities: dict[str, str]
    status: str
    qc: Record
    problems: list[str]

    @property
    def name(self) -> str:
        """The stem of its outputs, which is also its anchor in the participant's page."""
        return stem(self.entities)

    @property
    def outdated(self) -> list[str]:
        """The known faults of the release that made its maps."""
        return known_faults(self.qc)


def read_entries(output_dir: Path, participant: str = "*") -> list[Entry]:
    """Return the acquisitions that have a record."""
    entries = []
    for record in read_records(output_dir, participant):
        entities = record["Entities"]
        try:
            if record["Status"] == "complete":
                qc = read_versioned(output_dir / Names(entities).data("qc.json"))
                entries.append(Entry(entities, qc["Verdict"], qc, []))
            else:
                entries.append(Entry(entities, record["Status"], {}, record.get("Problems", [])))
        except InputError as error:
            entries.append(Entry(entities, "failed", {}, list(error.problems)))
    return entries


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bids_jtvmpm.report"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(
        version=__version__, describe=describe, typical_values=typical_values
    )
    environment.filters["number"] = lambda value: (
        f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"
    )
    return environment


def write_page(path: Path, template: str, **values: object) -> None:
    """Render a template, escaping every value."""
    write_text(path, _environment().get_template(template).render(**values))


def write_participant_page(output_dir: Path, participant: str) -> None:
    """Write ``sub-<label>.html``, with a section for each acquisition that has a record."""
    room = _EMBEDDED_BYTES

    def source(name: str) -> str:
        """Embed a figure while there is room; after that, link to its file."""
        nonlocal room
        path = output_dir / name
        if not path.is_file() or (room := room - path.stat().st_size) < 0:
            return name
        return f"data:{_TYPES[path.suffix]};base64,{base64.b64encode(path.read_bytes()).decode()}"

    with locked(output_dir / Names({"sub": participant}).bookkeeping("page.lock", hidden=True)):
        entries = read_entries(output_dir, participant)
        write_page(
            output_dir / f"sub-{participant}.html",
            "participant.html",
            title=f"sub-{participant}",
            entries=entries,
            source=source,
        )
