"""The tutorial's commands and code run as printed, and find the difference that was planted."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import nibabel as nib
import pytest

from bids_jtvmpm.cli import main, simulate
from bids_jtvmpm.report.gallery import Gallery
from bids_jtvmpm.run import levels
from tests.running import one_by_one
from tests.test_docs import examples, rows

PAGE = "tutorial.md"
PROGRAMS = {"bids-jtvmpm": main, "bids-jtvmpm-simulate": simulate}


def results(text):
    """Return the change in percent and the p value of each tissue, as the script prints them."""
    found = re.findall(r"(\w+): 2 patients .* by (\S+) %, p = (\S+)", text)
    return {tissue: (float(change), float(p)) for tissue, change, p in found}


def true_mtsat_in_wm(participant):
    truth = Path("raw/derivatives/truth") / participant
    mtsat, mask = (nib.load(truth / f"{name}.nii.gz").get_fdata() for name in ("MTsat", "mask-WM"))
    return mtsat[mask > 0].mean()


@pytest.mark.slow
def test_the_tutorial_finds_the_planted_difference(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # Worker processes and the report's pictures take long, and have tests of their own.
    monkeypatch.setattr(levels, "dispatch", one_by_one)
    monkeypatch.setattr(Gallery, "add", lambda *_: None)
    for command in "".join(examples(PAGE, "sh")).splitlines():
        program, *arguments = shlex.split(command)
        assert PROGRAMS[program](arguments) == 0, command
    (script,) = examples(PAGE, "python")
    names = {}
    exec(script, names)
    plt.close(names["figure"])
    printed = capsys.readouterr().out

    plan, stated = examples(PAGE, "text")
    assert plan in printed
    found = results(printed)
    assert found["WM"][0] == pytest.approx(-10, abs=3)
    assert found["WM"][1] < 0.05 < found["GM"][1]
    for tissue, (change, _) in results(stated).items():
        assert found[tissue][0] == pytest.approx(change, abs=0.5)

    white = names["mtsat"].query("region == 'WM'").set_index("participant_id")
    assert set(white.verdict) == {"pass"}
    for name, group, *values in rows(PAGE, "6. Choose the column: `unbiased_mean`"):
        row = white.loc[name]
        assert row.group == group
        measured = [true_mtsat_in_wm(name), row.unbiased_mean, row["mean"]]
        assert measured == pytest.approx([float(value) for value in values], abs=0.02)


@pytest.mark.parametrize("patients", ["-1", "3"])
def test_the_patients_must_be_among_the_participants(tmp_path, patients):
    assert simulate([str(tmp_path / "raw"), "--participants", "2", "--patients", patients]) == 2
    assert not (tmp_path / "raw").exists()
