"""The ``--bids-filter-file``: which images of each kind may be used."""

from dataclasses import dataclass, field
from pathlib import Path

from ..errors import InputError, unknown_key
from .jsonfiles import read_object, scalar
from .names import ENTITIES, INDICES, Name, comparable

SERIES_SUFFIXES = ("MPM", "MTS", "VFA", "MEGRE")
TRANSMIT_SUFFIXES = ("TB1map", "TB1EPI", "TB1AFI", "TB1TFL", "TB1RFM", "TB1DAM", "TB1SRGE")
RECEIVE_SUFFIXES = ("RB1map", "RB1COR")
B0_SUFFIXES = ("phasediff", "fieldmap", "magnitude", "magnitude1", "magnitude2")
FIELD_SUFFIXES = TRANSMIT_SUFFIXES + RECEIVE_SUFFIXES + B0_SUFFIXES

_GROUPS = {
    "anat": SERIES_SUFFIXES,
    "fmap": FIELD_SUFFIXES,
    "tb1": TRANSMIT_SUFFIXES,
    "rb1": RECEIVE_SUFFIXES,
    "b0": B0_SUFFIXES,
}
_GROUPS |= {suffix.lower(): (suffix,) for suffix in SERIES_SUFFIXES + FIELD_SUFFIXES}
_KEYS = {key: key for key in (*ENTITIES, "suffix")} | {long: key for key, long in ENTITIES.items()}

_Rule = tuple[tuple[str, ...], str, set[str | None]]


@dataclass(frozen=True)
class Filters:
    """Rules of (suffixes, entity, allowed values). None means absent, and ``*`` present."""

    rules: list[_Rule] = field(default_factory=list)

    @classmethod
    def read(cls, path: Path) -> "Filters":
        """Read a file such as ``{"anat": {"run": 1, "part": null}}``."""
        rules = []
        for group, query in read_object(path).items():
            if not isinstance(query := scalar(query), dict):
                raise InputError(
                    f"{path}: {group!r} must name a kind of image and hold entities, as in "
                    '{"anat": {"run": 1}}.'
                )
            if group.lower() not in _GROUPS:
                raise unknown_key(path, group, _GROUPS)
            rules += [_rule(path, _GROUPS[group.lower()], *entry) for entry in query.items()]
        return cls(rules)

    def accept(self, name: Name) -> bool:
        """Tell whether an image passes every rule for its kind."""
        for suffixes, key, allowed in self.rules:
            value = name.suffix if key == "suffix" else name.get(key)
            if name.suffix in suffixes and value not in allowed and not (value and "*" in allowed):
                return False
        return True


def _rule(path: Path, suffixes: tuple[str, ...], name: str, wanted: object) -> _Rule:
    """Read one entity of a filter file, and refuse a value that no image could have."""
    if name not in _KEYS:
        raise unknown_key(path, name, _KEYS)
    key, values = _KEYS[name], wanted if isinstance(wanted, list) else [wanted]
    allowed = {_spelling(key, scalar(value)) for value in values}
    if key in INDICES and not all(str(value).isdecimal() for value in allowed - {None, "*"}):
        raise InputError(f"{path}: {name} is {wanted!r:.60}. Give whole numbers.")
    if key == "suffix" and (unknown := allowed - {"*", *suffixes}):
        raise unknown_key(path, str(unknown.pop()), suffixes)
    return suffixes, key, allowed


def _spelling(key: str, value: object) -> str | None:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return None if value is None else comparable(key, str(value).removeprefix(f"{key}-"))
