"""A dataset grows by whole sessions, and loses nothing."""

import json
import re
from pathlib import Path

import pytest

from bids_jtvmpm.cli.import_command import build_import_parser
from bids_jtvmpm.importing import rules, writing
from tests.importing.running import Folder, imported
from tests.running import snapshot

MANUAL = Path(__file__).parents[2] / "docs" / "importing.md"


def test_a_dry_run_writes_nothing(folder):
    result = imported(folder.mpm().path, "--dry-run")
    assert result.code == 0 and "acq-T1w" in result.row(2) and not result.root.exists()


def test_participants_and_sessions_are_added_and_nothing_is_overwritten(folder, tmp_path):
    root = imported(folder.add("gre").path).root
    (root / "participants.tsv").write_bytes(b"participant_id\tage\r\nsub-01\t30")
    before = snapshot(root / "sub-01")
    other = Folder(tmp_path / "other").add("localizer").add("gre")
    for label in ([], ["--participant-label", "sub-01"]):
        assert "already in" in imported(folder.path, *label).text
    imported(other.path, "--participant-label", "01").assert_refused("nothing is over", code=73)
    imported(other.path, "--participant-label=01", "--session-label=b").assert_refused("sessions")
    assert imported(other.path).code == 0
    for session in "ab":
        result = imported(other.path, "--participant-label", "x", "--session-label", session)
        assert "imported before" in result.text
    assert snapshot(root / "sub-01") == before
    assert len(result.names("echo-1")) == 4 and not list(root.glob(".*"))
    assert (root / "participants.tsv").read_bytes().endswith(b"30\r\nsub-02\tn/a\r\nsub-x\tn/a\r\n")


@pytest.mark.parametrize(("error", "code"), [(KeyboardInterrupt, 130), (OSError(28, "Full"), 73)])
def test_a_stop_while_writing_leaves_nothing(folder, monkeypatch, error, code):
    def fail_on_the_last(file, *_):
        if file.entities["echo"] == "3":
            raise error
        return {}

    monkeypatch.setattr(writing, "_sidecar", fail_on_the_last)
    result = imported(folder.add("gre").path)
    assert result.code == code and not result.root.exists()


def test_unfit_folders_are_refused(folder, tmp_path):
    imported(folder.path).assert_refused("no such folder", code=66)
    folder.add("localizer")
    imported(folder.path).assert_refused("no series is one that we import", code=18)
    imported(folder.path, root=folder.path / "raw").assert_refused("only read", code=2)
    imported(folder.path, root=tmp_path).assert_refused("is not empty", code=73)


def test_a_truncated_image_is_refused(folder):
    path = max(folder.add("gre").path.glob("*.nii"))
    path.write_bytes(path.read_bytes()[:-9])
    imported(folder.path).assert_refused(f"{path} is truncated")


def test_given_rules_stay_with_the_study(folder, tmp_path):
    (tmp_path / "ours.json").write_text('{"gre": {"FlipAngle": 9}}')
    imported(folder.add("gre").path, "--rules", tmp_path / "ours.json")
    result = imported(folder.path, "--participant-label", "02")
    assert "9°" in result.row(1)


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"MtState": True}, "Did you mean MTState"),
        ({"MixingTime": 33.8}, "0.5 seconds"),
        ({"Kind": "T2w"}, "one of echoes"),
        ({"FlipAngle": [6, 21]}, "2 values of FlipAngle for 3 images"),
        (True, "must hold an object"),
    ],
)
def test_bad_rules_are_refused(folder, entry, words):
    imported(folder.add("gre").path, rules={"gre": entry}).assert_refused(words)


def test_the_manual_names_every_option_and_key_and_its_example_reads(tmp_path):
    text = MANUAL.read_text("utf-8")
    flags = set(re.findall(r"--[a-z-]+\b(?!_)", build_import_parser().format_help()))
    assert {word for word in (*flags, *rules.KEYS) if word not in text} == {"--help", "--version"}
    (example,) = re.findall(r"```json\n(.*?)```", text, re.DOTALL)
    (tmp_path / "rules.json").write_text(example)
    assert rules.read_rules(tmp_path / "rules.json") == json.loads(example)
