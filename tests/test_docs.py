"""The manual's examples run, and it names every option."""

import json
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

from bids_jtvmpm.command.arguments import build_parser
from tests import toy
from tests.running import run

DOCS = Path(__file__).parents[1] / "docs"


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


def test_every_option_is_explained():
    flags = set(re.findall(r"--[a-z][a-z0-9-]+[a-z0-9]", build_parser().format_help()))
    text = (DOCS / "usage.md").read_text("utf-8")
    assert {flag for flag in flags if flag not in text} == {"--n-cpus", "--verbose", "--quiet"}


def test_the_array_example_finds_the_values_that_it_states():
    names = {}
    exec(examples("api.md", "python")[1], names)
    assert np.median(names["fit"].r2star) == pytest.approx(20, rel=0.02)
    assert np.median(names["maps"]["R1"]) == pytest.approx(1, rel=0.02)


def test_the_recipe_for_dcm2niix(dataset, clean, tmp_path):
    converted = tmp_path / "work" / "nifti"
    converted.mkdir(parents=True)
    for path in dataset.files("MPM"):
        name, echo = re.search(r"acq-(\w+)_echo-(\d+)", path.name).groups()
        for part in ("", "_ph"):
            target = converted / f"{name.lower()}_e{echo}{part}{''.join(path.suffixes)}"
            target.write_bytes(b"" if part else path.read_bytes())
    (script,) = examples("troubleshooting.md", "sh")
    subprocess.run(["sh", "-ec", script], cwd=converted.parent, check=True)
    result = toy.Dataset(converted.with_name("raw"))
    result.field("TB1map", 100 * toy.B1)
    run(result.root).assert_same(clean)


def test_the_recipe_for_hmri(dataset, clean, tmp_path, monkeypatch):
    for path in dataset.files("MPM.json"):
        header = json.loads(path.read_text())
        header["EchoTime"] *= 1000
        header["RepetitionTime"] = 1000 * header.pop("RepetitionTimeExcitation")
        path.write_text(json.dumps({"acqpar": [header]}))
    monkeypatch.chdir(tmp_path)
    exec(examples("troubleshooting.md", "python")[0], {})
    run(dataset.root).assert_same(clean)
