"""The ``--bids-filter-file``: which images of each kind may be used."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError, unknown_key
from .json_files import read_object, scalar
from .names import ENTITIES, INDICES, Name, comparable

SERIES_SUFFIXES = ("MPM", "MTS", "VFA", "MEGRE")
TRANSMIT_SUFFIXES = ("TB1map", "TB1EPI", "TB1AFI", "TB1TFL", "TB1RFM", "TB1DAM", "TB1SRGE")
RECEIVE_SUFFIXES = ("RB1map", "RB1COR")
B0_SUFFIXES = ("phasediff", "phase1", "phase2", "fieldmap", "magnitude", "magnitude1", "magnitude2")
FIELD_SUFFIXES = TRANSMIT_SUFFIXES + RECEIVE_SUFFIXES + B0_SUFFIXES
SUFFIXES = SERIES_SUFFIXES + FIELD_SUFFIXES

# The kinds of image that a filter file may name, and the suffixes of each.
_GROUPS = {
    "anat": SERIES_SUFFIXES,
    "fmap": FIELD_SUFFIXES,
    "tb1": TRANSMIT_SUFFIXES,
    "rb1": RECEIVE_SUFFIXES,
    "b0": B0_SUFFIXES,
}
_GROUPS |= {suffix.lower(): (suffix,) for suffix in SUFFIXES}
# An entity may be named by its key, such as acq, or in full, such as acquisition.
_KEYS = {key: key for key in (*ENTITIES, "suffix")} | {long: key for key, long in ENTITIES.items()}


class _Rule(NamedTuple):
    """The ``allowed`` values of one entity. None means that it is absent, and ``*`` present."""

    suffixes: tuple[str, ...]  # of the images that the rule applies to
    key: str
    allowed: set[str | None]

    def matches(self, name: Name) -> bool:
        value = name.suffix if self.key == "suffix" else name.get(self.key)
        return value in self.allowed or bool(value and "*" in self.allowed)


@dataclass(frozen=True)
class Filters:
    """The content of a filter file.

    An image must pass all ``rules``, and must not match all the rules of one of ``excluded``.
    """

    rules: list[_Rule] = field(default_factory=list)
    excluded: list[list[_Rule]] = field(default_factory=list)

    @classmethod
    def read(cls, path: Path) -> "Filters":
        """Read a file such as ``{"anat": {"run": 1}, "exclude": [{"sub": "07", "echo": 8}]}``."""
        rules = []
        excluded = []
        for group, content in read_object(path).items():
            if group.lower() == "exclude":
                queries = content if isinstance(content, list) else [content]
                excluded += [_rules(path, group, SUFFIXES, query) for query in queries]
            else:
                rules += _rules(path, group, _GROUPS.get(group.lower(), ()), scalar(content))
        return cls(rules, [query for query in excluded if query])

    def accept(self, name: Name) -> bool:
        """Tell whether an image passes every rule for its kind, and is not excluded."""
        if not all(rule.matches(name) for rule in self.rules if name.suffix in rule.suffixes):
            return False
        return not any(all(rule.matches(name) for rule in query) for query in self.excluded)


def leaving_out(unwanted: Sequence[Name], kept: Sequence[Name]) -> str:
    """Return the text of a filter file that drops these images, and no others of the dataset."""
    keys = [key for key in ENTITIES if any(name.get(key) for name in (*unwanted, *kept))]

    def query(name: Name, keys: list[str]) -> dict[str, str | None]:
        return {key: name.entities.get(key) for key in keys} | {"suffix": name.suffix}

    # One query drops a whole series, unless some of its echoes are to be kept.
    series_keys = [key for key in keys if key != "echo"]
    kept_series = [query(name, series_keys) for name in kept]
    queries = []
    for name in unwanted:
        series = query(name, series_keys)
        dropped = query(name, keys) if series in kept_series else series
        if dropped not in queries:
            queries.append(dropped)
    return json.dumps({"exclude": queries})


def _rules(path: Path, group: str, suffixes: tuple[str, ...], query: object) -> list[_Rule]:
    """Read the entities that a filter file gives for one kind of image."""
    if not isinstance(query, dict):
        raise InputError(
            f"{path}: {group!r} must name a kind of image and hold entities, as in "
            '{"anat": {"run": 1}}.'
        )
    if not suffixes:
        raise unknown_key(path, group, [*_GROUPS, "exclude"])
    return [_rule(path, suffixes, name, wanted) for name, wanted in query.items()]


def _rule(path: Path, suffixes: tuple[str, ...], name: str, wanted: object) -> _Rule:
    """Read one entity of a filter file, and refuse a value that no image could have."""
    if name not in _KEYS:
        raise unknown_key(path, name, _KEYS)
    key = _KEYS[name]
    values = wanted if isinstance(wanted, list) else [wanted]
    allowed = {_spelling(key, scalar(value)) for value in values}
    if key in INDICES and not all(str(value).isdecimal() for value in allowed - {None, "*"}):
        raise InputError(f"{path}: {name} is {wanted!r:.60}. Give whole numbers.")
    if key == "suffix" and (unknown := allowed - {"*", *suffixes}):
        raise unknown_key(path, str(unknown.pop()), suffixes)
    return _Rule(suffixes, key, allowed)


def _spelling(key: str, value: object) -> str | None:
    """Return a value as names are compared: ``1.0``, ``"01"`` and ``"run-1"`` all give "1"."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return None if value is None else comparable(key, str(value).removeprefix(f"{key}-"))
