"""List the folders of a dataset, and find the sidecars of each image.

A ``BIDSLayout`` would index every participant, stop at a sidecar that is not UTF-8, and has
mixed up sidecars of unequal specificity. So pybids parses the names, and inheritance is here.
"""

import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from ..errors import InputError
from .filters import SUFFIXES
from .names import Name, is_image, suffix_of

Sidecars = list[tuple[Path, Name]]
_IN_LABEL = "[a-zA-Z0-9+]"


def listing(folder: Path) -> list[str]:
    """Return the sorted names that are not hidden; none if there is no such folder."""
    try:
        return sorted(name for name in os.listdir(folder) if not name.startswith("."))
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be listed ({error.strerror}). Check its permissions."
        ) from None


def misnamed_folders(folder: Path, prefix: str) -> list[str]:
    """Return a message for each ``sub`` or ``ses`` folder within one whose label BIDS forbids."""
    messages = []
    for name in listing(folder):
        label = name.removeprefix(f"{prefix}-")
        forbidden = re.sub(_IN_LABEL, "", label)
        if label != name and forbidden and (folder / name).is_dir():
            messages.append(
                f"{folder / name}: is ignored, since its label holds {forbidden[0]!r}, and BIDS "
                "allows only letters, digits and +. Rename the folder and the files in it."
            )
    return messages


def labels(folder: Path, prefix: str) -> list[str]:
    """Return the labels of the ``sub`` or ``ses`` folders within one."""
    pattern = re.compile(f"{prefix}-({_IN_LABEL}+)")
    return [match[1] for name in listing(folder) if (match := pattern.fullmatch(name))]


def sidecars_in(folder: Path) -> Sidecars:
    """Return the JSON files of a folder that have one of our suffixes."""
    paths = [folder / name for name in listing(folder) if name.endswith(".json")]
    return [(path, Name.parse(path.name)) for path in paths if suffix_of(path) in SUFFIXES]


def session_folders(participant: Path, inherited: Sidecars) -> Iterator[tuple[str, Path, Sidecars]]:
    """Yield each session's label, folder and inherited sidecars; first "" for the participant's."""
    inherited = inherited + sidecars_in(participant)
    yield "", participant, inherited
    for label in labels(participant, "ses"):
        yield label, participant / f"ses-{label}", inherited


def images_in(
    folder: Path, suffixes: Collection[str], inherited: Sidecars
) -> Iterator[tuple[Path, Name, Sidecars]]:
    """Yield the images of these kinds in a datatype's folder, with the sidecars of each."""
    above = sidecars_in(folder.parent) if folder.parent.name.startswith("ses-") else []
    sidecars = inherited + above + sidecars_in(folder)
    for filename in listing(folder):
        path = folder / filename
        if is_image(path) and suffix_of(path) in suffixes:
            name = Name.parse(path.name)
            applying = [(source, pattern) for source, pattern in sidecars if pattern.covers(name)]
            yield path, name, applying
