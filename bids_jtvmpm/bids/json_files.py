"""Read JSON as people and their editors save it."""

import json
import math
import re
from pathlib import Path
from typing import Any

from ..errors import InputError

# Limits that are checked before a file is parsed.
MAX_BYTES = 8 * 2**20
MAX_DEPTH = 32  # levels of brackets
_STRING_OR_BRACKET = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"?|[\[\]{}]', re.DOTALL)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)

JsonObject = dict[str, Any]


def check_present(path: Path) -> None:
    """Refuse a path that is no readable file."""
    if path.is_symlink() and not path.exists():
        raise InputError(f"{path}: the link has no content. Run `datalad get` on it.")
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path, and mount it in a container.")


def decode(raw: bytes) -> str:
    """Return the text of a file in UTF-8, UTF-16, UTF-32 or a one-byte code page."""
    try:
        return raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        return raw.decode("latin-1")  # we use only ASCII values, which all code pages share


def _too_deep(text: str) -> bool:
    """Tell whether brackets outside strings nest deeper than the limit."""
    depth = 0
    for token in _STRING_OR_BRACKET.finditer(text):
        depth += {"[": 1, "{": 1, "]": -1, "}": -1}.get(token[0], 0)
        if depth > MAX_DEPTH:
            return True
    return False


def read_object(path: Path) -> dict[str, Any]:
    """Return the JSON object in a file of any common encoding, with its keys trimmed."""

    def merge(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        for key, value in pairs:
            earlier = merged.setdefault(key.strip(), value)
            if earlier != value and value == value:  # NaN differs even from itself
                raise InputError(f"{path}: {key} appears twice with different values. Keep one.")
        return merged

    check_present(path)
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: larger than {MAX_BYTES >> 20} MB. Remove its bulk data.")
        # Drop a byte order mark, and padding or a DOS end-of-file mark.
        text = decode(path.read_bytes()).lstrip("\ufeff").rstrip("\x00\x1a")
        if _too_deep(text):
            raise InputError(f"{path}: nested deeper than {MAX_DEPTH} levels. Flatten it.")
        content = json.loads(text, object_pairs_hook=merge, strict=False)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}). Check its permissions."
        ) from None
    except ValueError as error:
        raise InputError(
            f"{path}: not valid JSON ({error}). Correct it in a text editor."
        ) from None
    if not isinstance(content, dict):
        raise InputError(f'{path}: must hold one JSON object. Write it as {{"key": value}}.')
    return content


def scalar(value: Any) -> Any:
    """Unwrap a one-element list, and trim a string."""
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    return value.strip() if isinstance(value, str) else value


def as_number(value: Any) -> float | None:
    """Return a finite number, quoted or not, or None if the value is no such number."""
    text = str(scalar(value))
    return float(text) if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None


def as_flag(value: Any) -> bool | None:
    """Return a Boolean in any common spelling, or None if the value is no Boolean."""
    words = {
        "true": True,
        "on": True,
        "yes": True,
        "1": True,
        "false": False,
        "off": False,
        "no": False,
        "0": False,
    }
    return words.get(str(scalar(value)).lower().removesuffix(".0"))
