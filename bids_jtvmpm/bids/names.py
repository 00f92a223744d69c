"""BIDS file names, split by the patterns of pybids."""

import functools
import importlib.util
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

# Our key, as in file names, and the name that pybids and filter files use; in BIDS order.
ENTITIES = {
    "sub": "subject", "ses": "session", "task": "task", "acq": "acquisition", "ce": "ceagent",
    "rec": "reconstruction", "dir": "direction", "run": "run", "echo": "echo", "flip": "flip",
    "inv": "inv", "mt": "mt", "part": "part", "chunk": "chunk", "desc": "desc",
}  # fmt: skip
INDICES = ("run", "echo", "flip", "inv", "chunk")
_IN_FULL = 8  # files that a message names before it abbreviates


@functools.cache
def _patterns() -> dict[str, re.Pattern[str]]:
    """Return the pattern of each of our entities, from pybids' files. Its import takes a second."""
    spec = importlib.util.find_spec("bids")
    assert spec and spec.origin
    folder = Path(spec.origin).parent / "layout" / "config"
    by_name = {
        entity["name"]: entity["pattern"]
        for config in ("derivatives.json", "bids.json")
        for entity in json.loads((folder / config).read_bytes())["entities"]
    }
    return {key: re.compile(by_name[name]) for key, name in ENTITIES.items()}


def comparable(key: str, value: object) -> str | None:
    """Return an entity's value such that ``echo-01`` equals ``echo-1``."""
    if value is None:
        return None
    if key in INDICES:
        return str(value).lstrip("0") or "0"
    return str(value)


@dataclass(frozen=True)
class Name:
    """The parts of a file name. ``stray`` lists the parts that are no entity we know."""

    entities: Mapping[str, str]
    suffix: str
    stray: tuple[str, ...] = ()

    @classmethod
    @functools.lru_cache(1024)  # a participant's folders are looked at more than once
    def parse(cls, filename: str) -> "Name":
        """Split a file name, without folder."""
        *pairs, suffix = filename.split(".")[0].split("_")
        matches = {key: pattern.search(f"/{filename}") for key, pattern in _patterns().items()}
        entities = {key: match[1] for key, match in matches.items() if match}
        known = [f"{key}-{value}" for key, value in entities.items()]
        return cls(entities, suffix, tuple(pair for pair in pairs if pair not in known))

    def get(self, key: str) -> str | None:
        """Return the comparable value of an entity, or None."""
        return comparable(key, self.entities.get(key))

    def covers(self, image: "Name") -> bool:
        """Tell whether a sidecar of this name applies to that image."""
        same = all(self.get(key) == image.get(key) for key in self.entities)
        return same and self.suffix == image.suffix and set(self.stray) <= set(image.stray)


def stem(entities: Mapping[str, str]) -> str:
    """Join entities in BIDS order."""
    return "_".join(f"{key}-{entities[key]}" for key in ENTITIES if entities.get(key))


def listed(paths: Sequence[Path]) -> str:
    """Name files in a message: the first few in full, and the others with ``*`` for the echo."""
    names = [path.name for path in paths]
    others = [re.sub(r"(?<=_echo-)\d+|(?<=_e)\d+", "*", name) for name in names[_IN_FULL:]]
    return ", ".join(dict.fromkeys(names[:_IN_FULL] + others))


def suffix_of(path: Path) -> str:
    """Return the suffix alone, which is much quicker than a full parse."""
    return path.name.split(".")[0].rsplit("_", 1)[-1]


def is_image(path: Path) -> bool:
    """Tell whether the name is that of a NIfTI file."""
    return path.name.endswith((".nii", ".nii.gz"))


def for_participant(pattern: str, entities: Mapping[str, str]) -> Path:
    """Fill ``{subject}``, ``{session}`` and ``{run}`` into a path that the user gave."""
    for word, key in (("subject", "sub"), ("session", "ses"), ("run", "run")):
        pattern = pattern.replace(f"{{{word}}}", entities.get(key, ""))
    return Path(pattern).absolute()
