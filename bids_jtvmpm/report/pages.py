"""Render the HTML pages, from the derivatives alone."""

import base64
import functools
from pathlib import Path
from typing import NamedTuple

import jinja2

from ..bids.json_files import JsonObject
from ..bids.names import stem
from ..derivatives.files import locked, write_text
from ..derivatives.migrations import known_faults, read_versioned
from ..derivatives.names import Names
from ..derivatives.present_state import present_states
from ..derivatives.records import read_records
from ..errors import InputError
from ..quality.descriptions import describe
from ..quality.typical import typical_values
from ..version import __version__
from .persons import read_persons, region_courses

_EMBEDDED_BYTES = 6_500_000  # base64 adds a third, and the page stays under 10 MB
_TYPES = {".jpg": "image/jpeg", ".svg": "image/svg+xml"}


class AcquisitionEntry(NamedTuple):
    """One acquisition. ``status`` is its verdict, or else why it has no ``qc``.

    ``problems`` explain that status, or else say what later commands have found against its maps.
    """

    entities: dict[str, str]
    status: str
    qc: JsonObject
    problems: list[str]

    @property
    def name(self) -> str:
        """The stem of its outputs, which is also its anchor in the participant's page."""
        return stem(self.entities)

    @property
    def outdated(self) -> list[str]:
        """What has become known against its maps since they were made."""
        return self.problems + known_faults(self.qc) if self.qc else []


def read_entries(
    output_dir: Path, participant: str = "*", bids_dir: Path | None = None
) -> list[AcquisitionEntry]:
    """Return the acquisitions that have a record, in their ``present_states``."""
    entries = []
    records = read_records(output_dir, participant)
    for record, (status, problems) in zip(records, present_states(records, bids_dir), strict=True):
        entities = record["Entities"]
        summary = output_dir / Names(entities).data("qc.json")
        try:
            if status == "complete" and not summary.exists():
                problems = ["The maps are finished, and their analysis is not."]
                entries.append(AcquisitionEntry(entities, "unfinished", {}, problems))
            elif status == "complete":
                qc = read_versioned(summary)
                entries.append(AcquisitionEntry(entities, qc["Verdict"], qc, problems))
            else:
                entries.append(AcquisitionEntry(entities, status, {}, problems))
        except InputError as error:
            entries.append(AcquisitionEntry(entities, "failed", {}, list(error.problems)))
    return entries


@functools.cache
def _environment(package: str) -> jinja2.Environment:
    """Return what renders the templates of a package, which may extend those of the report."""
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(name) for name in (package, __package__)]),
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


def write_page(path: Path, package: str, template: str, **values: object) -> None:
    """Render one of a package's templates, escaping every value."""
    write_text(path, _environment(package).get_template(template).render(**values))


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
        page = output_dir / f"sub-{participant}.html"
        write_page(
            page,
            __package__,
            "participant.html",
            title=f"sub-{participant}",
            entries=entries,
            persons=[
                (one, region_courses(output_dir, one))
                for one in read_persons(output_dir, participant)
            ],
            source=source,
        )
