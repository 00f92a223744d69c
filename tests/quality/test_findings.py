"""Planted faults must each be flagged with their own cause, and clean scans must pass."""

import numpy as np
import pytest

from tests.running import run

FAULTS = {
    "corrupted_echo": (
        lambda d: d.alter("T1w_echo-4", lambda s: s * (1 + 0.25 * np.sin(np.arange(s.shape[2])))),
        "T1w echo 4",
    ),
    "ghosting": (
        lambda d: d.alter("MTw_echo", lambda s: np.hypot(s, 0.15 * np.roll(s, s.shape[1] // 2, 1))),
        "MTw",
    ),
    "registration_failed": (lambda d: d.alter("MTw_echo", lambda s: s[:, ::-1]), "MTw"),
    "b1_off": (lambda d: d.alter("TB1map", lambda b1: 1.25 * b1), "127 %"),
    "r1_implausible": (lambda d: d.edit("T1w_echo", FlipAngle=30), "WM R1"),
}


@pytest.mark.parametrize("code", FAULTS)
@pytest.mark.slow
def test_planted_faults(head_copy, code):
    plant, words = FAULTS[code]
    plant(head_copy)
    result = run(head_copy.root, "--fail-on-qc", "--method", "loglin", register=True)
    findings = result.findings()
    assert next(iter(findings)) == code
    assert len(findings) == 1 or code == "registration_failed"
    assert result.json("qc")["Metrics"].get("brain_ml", 0) < 1750  # the mask stays off the scalp
    assert words in findings[code]["Finding"]
    assert result.code == (3 if findings[code]["Level"] == "fail" else 0)


def reverse_echo_times(dataset):
    dataset.edit("MPM", lambda content: content | {"EchoTime": 0.02 - content["EchoTime"]})


@pytest.mark.parametrize(
    ("plant", "code"),
    [
        (reverse_echo_times, "r2star_implausible"),
        (lambda d: d.alter("MTw", lambda s: 2 * s), "mt_implausible"),
        (lambda d: d.alter("MPM", lambda s: np.minimum(7 * s, 4095)), "clipped"),
    ],
)
def test_impossible_values_fail_without_a_segmentation(dataset, plant, code):
    plant(dataset)
    result = run(dataset.root, "--fail-on-qc")
    assert (result.code, next(iter(result.findings()))) == (3, code)


def test_a_clean_head_passes(head):
    qc = head[1].json("qc")
    assert qc["Verdict"] == "pass"
    assert qc["Metrics"]["chi2"] == pytest.approx(1, abs=0.15)
    assert qc["Metrics"]["snr"] == pytest.approx(19, rel=0.1)
    assert qc["Metrics"]["mdi_MTw"] > qc["Metrics"]["mdi_PDw"] > 0


@pytest.mark.parametrize("sigma", [2, 20, 60])
def test_clean_scans_pass_at_any_noise_level(empty, sigma):
    assert run(empty.add(sigma=sigma).root).findings() == {}


def test_verdicts_reach_the_github_job_summary_as_text(dataset, tmp_path, monkeypatch):
    dataset.add("sub-02").edit("sub-02_acq-T1w", FlipAngle="<b>|`x`")
    monkeypatch.setenv("GITHUB_STEP_SUMMARY", str(tmp_path / "summary"))
    run(dataset.root)
    summary = (tmp_path / "summary").read_text()
    assert "| sub-01 | done | pass |" in summary
    assert r"\<b\>\|\`x\`" in summary
