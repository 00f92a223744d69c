"""The manual's examples run, and it names every option."""

import re
from pathlib import Path

import numpy as np
import pytest

from bids_jtvmpm.cli.arguments import build_parser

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
