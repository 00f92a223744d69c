"""The Boutiques descriptor follows the parser."""

import json
import shlex
from pathlib import Path

import boutiques

from bids_jtvmpm.cli.arguments import build_parser
from bids_jtvmpm.cli.boutiques import descriptor

PATH = Path(__file__).parents[2] / "boutiques.json"


def test_the_descriptor_is_current_and_valid():
    assert json.loads(PATH.read_text()) == descriptor(), (
        "run: python -m bids_jtvmpm.cli.boutiques > boutiques.json"
    )
    assert boutiques.validate(str(PATH)) in ("OK", None)


def test_an_invocation_gives_a_command_that_parses(tmp_path):
    invocation = {
        "bids_dir": "raw",
        "output_dir": "out",
        "analysis_level": "participant",
        "refit": True,
        "participant_label": ["01", "02"],
        "lambdas": ["auto"],
        "nprocs": 2,
    }
    (tmp_path / "call.json").write_text(json.dumps(invocation))
    command = boutiques.execute(
        "simulate", str(PATH), "-i", str(tmp_path / "call.json")
    ).shell_command
    options = vars(build_parser().parse_args(shlex.split(command)[1:]))
    assert options == invocation | {"bids_dir": Path("raw"), "output_dir": Path("out")}
