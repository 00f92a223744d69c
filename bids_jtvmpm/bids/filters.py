"""The ``--bids-filter-file``: which images of each kind may be used."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import InputError, unknown_key
from .json_files import read_object, scalar
from .names import ENTITIES, INDICES, Name, comparable

SERIES_SUFFIXES = ("MPM", "MTS", "VFA", "MEGRE")
TRANSMIT_SUFFIXES = ("TB1map", "TB1EPI", "TB1AFI", "TB1TFL", "TB1RFM", "TB1DAM", "TB1SRGE")
RECEIVE_SUFFIXES = ("RB1map", "RB1COR")
B0_SUFFIXES = ("phasediff", "phase1", "phase2", "fieldmap", "magnitude", "magnitude1", "magnitude2")
FIELD_SUFFIXES = TRANSMIT_SUFFIXES + RECEIVE_SUFFIXES + B0_SUFFIXES
SUFFIXES = SERIES_SUFFIXES + FIELD_SUFFIXES

_GROUPS = {
    "anat": SERIES_SUFFIXES,
    "fmap": FIELD_SUFFIXES,
    "tb1": TRANSMIT_SUFFIXES,
    "rb1": RECEIVE_SUFFIXES,
    "b0": B0_SUFFIXES,
}
_GROUPS |= {suffix.lower(): (suffix,) for suffix in SUFFIXES}
_KEYS = {key: key for key in (*ENTITIES, "suffix")} | {long: key for key, long in ENTITIES.items()}

_Rule = tuple[tuple[str, ...], str, set[str | None]]


@dataclass(frozen=True)
class Filters:
    """Rules of (suffixes, entity, allowed values). None means absent, and ``*`` present.

    An image must pass all ``rules``, and must not match all the rules of one of ``excluded``.
    """

    rules: list[_Rule] = field(default_factory=list)
    excluded: list[list[_Rule]] = field(default_factory=list)

    @classmethod
    def read(cls, path: Path) -> "Filters":
        """Read a file such as ``{"anat": {"run": 1}, "exclude": [{"sub": "07", "echo": 8}]}``."""
        rules, excluded = [], []
        for group, content in read_object(path).items():
            if group.lower() == "exclude":
                queries = content if isinstance(content, list) else [content]
                excluded += [_rules(path, group, SUFFIXES, query) for query in queries]
            else:
                rules += _rules(path, group, _GROUPS.get(group.lower(), ()), scalar(content))
        return cls(rules, [query for query in excluded if query])

    def accept(self, name: Name) -> bool:
        """Tell whether an image passes every rule for its kind, and is not excluded."""
        passes = all(_matches(name, rule) for rule in self.rules if name.suffix in rule[0])
        return passes and not any(
            all(_matches(name, rule) for rule in query) for query in self.excluded
        )


def leaving_out(unwanted: Sequence[Name], kept: Sequence[Name]) -> str:
    """Return the text of a filter file that drops these images, and no others of the dataset."""
    keys = [key for key in ENTITIES if any(name.get(key) for name in (*unwanted, *kept))]

    def query(name: Name, keys: list[str]) -> dict[str, str | None]:
        return {key: name.entities.get(key) for key in keys} | {"suffix": name.suffix}

    whole = [key for key in keys if key != "echo"]
    spared = [query(name, whole) for name in kept]
    queries = [query(name, keys if query(name, whole) in spared else whole) for name in unwanted]
    return f'{{"exclude": [{", ".join(dict.fromkeys(map(json.dumps, queries)))}]}}'


def _matches(name: Name, rule: _Rule) -> bool:
    _, key, allowed = rule
    value = name.suffix if key == "suffix" else name.get(key)
    return value in allowed or bool(value and "*" in allowed)


def _rules(path: Path, group: str, suffixes: tuple[str, ...], query: object) -> list[_Rule]:
    if not isinstance(query, dict):
        raise InputError(
            f"{path}: {group!r} must name a kind of image and hold entities, as in "
            '{"anat": {"run": 1}}.'
        )
    if not suffixes:
        raise unknown_key(path, group, [*_GROUPS, "exclude"])
    return [_rule(path, suffixes, *entry) for entry in query.items()]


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
