"""The Boutiques descriptor, made from the parser: ``python -m bids_jtvmpm.cli.boutiques``."""

import argparse
import json
from pathlib import Path
from typing import Any

from ..version import __version__
from .arguments import build_parser


def _input_type(action: argparse.Action) -> str:
    if action.type is Path and action.dest != "output_dir":
        return "File"
    if action.nargs == 0:
        return "Flag"
    return "Number" if action.type in (int, float) else "String"


def _input(action: argparse.Action) -> dict[str, Any]:
    """Describe one argument of the parser as an input of Boutiques."""
    kind = _input_type(action)
    name = action.dest
    if kind == "Flag":
        # A flag such as --no-register sets a setting that says the opposite.
        name = action.option_strings[0].removeprefix("--").replace("-", "_")
    if name == "derivatives":  # the output has that id
        name = "derivative_dirs"
    entry = {
        "id": name,
        "name": name.replace("_", " "),
        "description": action.help,
        "type": kind,
        "value-key": f"[{name.upper()}]",
        "optional": bool(action.option_strings),
    }
    extras = {
        "command-line-flag": action.option_strings and action.option_strings[0],
        "list": action.nargs == "+",
        "integer": action.type is int,
        "value-choices": list(action.choices or ()),
    }
    return entry | {key: value for key, value in extras.items() if value}


def descriptor() -> dict[str, Any]:
    """Return the descriptor of ``bids-jtvmpm``."""
    parser = build_parser()
    actions = [
        action
        for action in parser._actions
        if action.help != argparse.SUPPRESS and action.dest not in ("help", "version")
    ]
    inputs = [_input(action) for action in actions]
    return {
        "name": parser.prog,
        "description": parser.description,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "output-files": [
            {"id": "derivatives", "name": "Maps and reports", "path-template": "[OUTPUT_DIR]"}
        ],
    }


if __name__ == "__main__":
    print(json.dumps(descriptor(), indent=2))
