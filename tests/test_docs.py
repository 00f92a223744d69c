"""The manual's examples run, and it names every option and limit."""

import re
from pathlib import Path

import numpy as np
import pytest

from bids_jtvmpm.cli.arguments import build_parser
from bids_jtvmpm.group.comparison import OUTLIER_Z
from bids_jtvmpm.quality import limits
from bids_jtvmpm.quality.descriptions import METRICS

DOCS = Path(__file__).parents[1] / "docs"


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


def test_every_option_is_explained():
    flags = set(re.findall(r"--[a-z][a-z0-9-]+[a-z0-9]", build_parser().format_help()))
    text = (DOCS / "usage.md").read_text("utf-8")
    assert {flag for flag in flags if flag not in text} == set()


def rows(page, heading):
    """Return the cells of the first table below a heading, without its header."""
    section = (DOCS / page).read_text("utf-8").split(f"\n## {heading}\n")[1]
    lines = re.search(r"(\|.*\n)+", section)[0].splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[2:]]


def test_the_manual_states_the_limits_that_the_code_applies():
    def stated(limit, value):
        return "" if value is None else f"{'<' if limit.below else '>'} {value:g}"

    assert rows("quality.md", "Limits") == [
        [f"`{it.code}`", it.metric, stated(it, it.warn), stated(it, it.fail), it.reason]
        for it in limits.ALL
    ]
    explained = " ".join(row[0] for row in rows("quality.md", "Findings"))
    assert [it.code for it in limits.ALL if f"`{it.code}`" not in explained] == []


def test_the_manual_states_the_limits_for_outliers_in_a_group():
    text = (DOCS / "study.md").read_text("utf-8")
    for name in ("R1", "R2star", "MTsat", "PD"):
        title, percent = name.replace("star", r"\*"), 100 * METRICS[f"{name}_"].relative
        assert f"| Median {title} in GM or WM | {percent:g} % |" in text
    assert f"over {OUTLIER_Z} robust SDs" in text


def test_the_array_example_finds_the_values_that_it_states():
    names = {}
    exec(examples("api.md", "python")[1], names)
    assert np.median(names["fit"].r2star) == pytest.approx(20, rel=0.02)
    assert np.median(names["maps"]["R1"]) == pytest.approx(1, rel=0.02)
