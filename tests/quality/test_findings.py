"""Planted faults must each be flagged with their own cause, and clean scans must pass."""

import functools
import math
import shutil

import nibabel as nib
import numpy as np
import pytest

from bids_jtvmpm import Contrast
from bids_jtvmpm.cli import simulate
from bids_jtvmpm.geometry.grid import Grid
from bids_jtvmpm.maps import pictures
from bids_jtvmpm.maps.quality import checks, measures, series_checks
from bids_jtvmpm.maps.slab_profile import find_slab_edges
from bids_jtvmpm.planning.plan import EchoSeries
from bids_jtvmpm.solver.data.disagreement import Disagreement
from tests import toy
from tests.running import run, table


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
    # The toy is too small and symmetric to register at every SNR.
    assert run(empty.add(sigma=sigma).root, register=False).findings() == {}


def test_verdicts_reach_the_github_job_summary_as_text(dataset, tmp_path, monkeypatch):
    dataset.add("sub-02").edit("sub-02_acq-T1w", FlipAngle="<b>|`x`")
    monkeypatch.setenv("GITHUB_STEP_SUMMARY", str(tmp_path / "summary"))
    run(dataset.root)
    summary = (tmp_path / "summary").read_text()
    assert "| sub-01 | done | pass |" in summary
    assert r"\<b\>\|\`x\`" in summary


def test_another_gain_warns(dataset):
    dataset.alter("T1w", lambda s: 1.1 * s)
    assert "T1w has 1." in run(dataset.root).findings()["noise_differs"]["Finding"]


def test_ghosts_that_change_from_echo_to_echo_are_found_in_their_series(empty, tmp_path):
    dataset = empty.add(sigma=30)
    for echo in range(1, 7):
        factor = 1 + 0.07 * (-1) ** echo * toy.HEAD  # the ghost adds and takes away in turn
        dataset.alter(f"T1w_echo-{echo}", lambda s, factor=factor: s * factor)
    toy.save(mask := tmp_path / "mask.nii", toy.HEAD)
    result = run(dataset.root, "--mask", mask, register=False, figures=False)
    assert result.json("qc")["Metrics"]["chi2"] < 2
    assert "echoes of T1w miss" in result.findings()["poor_fit"]["Finding"]
    assert "[poor_fit]" in result.text


@pytest.mark.parametrize(
    ("figures", "downweighted", "named"),
    [
        ({"PDw": (5.9, 2.9), "MTw": (4.9, 5.4)}, None, "MTw"),  # the brighter one is within a limit
        ({"PDw": (9.0, 6.0), "MTw": (4.9, 5.4)}, "PDw", "PDw"),
        ({"T1w2": (3.0, 4.5), "MTw": (4.9, 5.4)}, None, "MTw"),
        ({"T1w": (9.0, 6.0)}, "T1w", None),  # which its repeat heals
        ({"T1w": (9.0, 6.0), "MTw": (4.9, 5.4)}, "T1w", "MTw"),
        ({"T1w": (9.0, 6.0)}, None, "T1w"),
        ({"T1w": (9.0, 6.0), "T1w2": (8.0, 6.0)}, "T1w", "T1w"),
    ],
)
def test_a_poor_series_is_named_unless_a_repeat_heals_it(figures, downweighted, named):
    repeats = {"PDw": None, "T1w": None, "MTw": None, "T1w2": "T1w"}
    series = [EchoSeries(label, (), (), None, first) for label, first in repeats.items()]
    disagreements = [Disagreement(0.9 * (label == downweighted), 0) for label in repeats]
    fit = series_checks.SharedFit(series, disagreements, weighted=True, maps=(), in_brain=True)
    metrics = {f"ownchi2_{label}": chi2 for label, (chi2, _) in figures.items()}
    metrics |= {f"ownmisfit_{label}": misfit for label, (_, misfit) in figures.items()}
    finding = series_checks._poor_series(fit, metrics)
    assert f"The echoes of {named} miss" in repr(finding) if named else finding is None


def test_motion_within_a_series_names_it_and_the_damaged_maps(dataset):
    ripples = np.sin(toy.X / 1.2) * np.cos(toy.Y / 2)
    for echo in range(1, 5):
        dataset.alter(f"MTw_echo-{echo}", lambda s, k=echo: s * np.exp(0.03 * k * ripples))
    finding = run(dataset.root).findings()["motion_within"]["Finding"]
    assert "decay of MTw" in finding and finding.endswith("damaged: MTsat, MTR.")


def test_a_repeat_that_was_not_judged_stands_in_for_no_series():
    series = [
        EchoSeries(label, (), (), Contrast(6, 0.025, mt=True), first)
        for label, first in {"PDw": None, "MTw": None, "MTw2": "MTw"}.items()
    ]
    fit = series_checks.SharedFit(series, (), weighted=True, maps=["MTsat"], in_brain=True)
    metrics = {"shake_PDw": 0.0, "shake_MTw": 0.9}
    with_and_without = metrics | {"shake_MTw2": 0.0}, metrics
    findings = [next(series_checks._disagreements(fit, one)) for one in with_and_without]
    assert [finding.level for finding in findings] == ["note", "warn"]


def test_the_edges_of_a_slab_are_named_and_left_out_of_tables(empty, tmp_path, monkeypatch):
    profile = 1 / (1 + np.abs(toy.Z / 6.6) ** 10)
    for name in ("HEAD", "R1", "R2STAR", "DELTA", "AMPLITUDE", "B1"):  # tissue goes on beyond it
        monkeypatch.setattr(toy, name, getattr(toy, name)[..., [7] * 14])
    excited = functools.partial(toy.intercept, b1=toy.B1 * profile)
    monkeypatch.setattr(toy, "intercept", excited)
    empty.add(sigma=3)
    toy.save(tmp_path / "mask.nii", toy.HEAD)
    result = run(empty.root, "--mask", tmp_path / "mask.nii")
    assert "slices 0 to 2 and 11 to 13 along axis k" in result.findings()["slab_profile"]["Finding"]
    assert int(table(result.path("stats.tsv"))[0]["n_voxels"]) == toy.HEAD[..., 3:11].sum()


def test_the_fat_at_the_end_of_a_head_is_no_slab_profile():
    # From slice to slice, a new three fifths of the pixels brighten, and the others fall back.
    rng, r1 = np.random.default_rng(0), np.ones((30, 20, 20))
    for z in range(24, 30):
        r1[z] = r1[z - 1] * np.where(rng.random((20, 20)) < 0.6, 1.12, 0.85)
    grid = Grid(r1.shape, np.eye(4))
    assert find_slab_edges({"R1": r1, "M0": r1**-0.6}, grid) == []
    r1[24:] = 1.12 ** np.arange(1, 7).reshape(-1, 1, 1)
    assert find_slab_edges({"R1": r1, "M0": r1**-0.6}, grid)[0].slices == tuple(range(24, 30))


@pytest.mark.parametrize(("border", "with_decay"), [(23, False), (29, True)])
def test_a_border_between_tissues_is_no_slab_profile(border, with_decay):
    white = np.ones((32, 20, 20)) / (1 + np.exp(border - np.arange(32.0)))[:, None, None]
    maps = {"R1": 0.6 + 0.45 * white, "M0": 82 - 20 * white}
    maps |= {"R2star": 15 + 6 * white} if with_decay else {}
    assert find_slab_edges(maps, Grid(white.shape, np.eye(4))) == []


def test_a_failing_figure_costs_that_figure_alone(dataset, monkeypatch):
    monkeypatch.setitem(pictures.PICTURES, "Fields", lambda *arguments: (1 / 0 for _ in arguments))
    result = run(dataset.root)
    result.assert_true()
    assert "ZeroDivisionError" in result.findings()["step_failed"]["Finding"]
    assert result.json("qc")["Figures"]["Maps"]


@pytest.mark.parametrize(("module", "name"), [(measures, "ghost_level"), (checks, "_convergence")])
def test_a_failing_measure_or_check_costs_itself_alone(dataset, monkeypatch, module, name):
    def broken(*arguments):
        return 1 / 0 if module is measures else (1 / 0 for _ in arguments)

    monkeypatch.setattr(module, name, broken)
    dataset.alter("MTw", lambda s: 2 * s)
    result = run(dataset.root, register=False, figures=False)
    assert list(result.findings()) == ["mt_implausible", "noise_differs", "step_failed"]
    assert result.json("qc")["Verdict"] == "fail" and result.json("qc")["Metrics"]["snr"]
    assert "Traceback" in result.path("log.txt").read_text() and "Traceback" not in result.text


def denoise(dataset, sigma):
    """Keep in each cube of four voxels only the components of the echoes that exceed the noise."""
    paths = dataset.files("MPM.nii")
    images = [nib.load(path) for path in paths]
    data = np.stack([image.get_fdata() for image in images], -1)
    for corner in np.ndindex(*(math.ceil(size / 4) for size in data.shape[:3])):
        cube = data[tuple(slice(4 * k, 4 * k + 4) for k in corner)]
        centred = (cube - cube.mean((0, 1, 2))).reshape(-1, len(paths))
        power, axes = np.linalg.eigh(centred.T @ centred / len(centred))
        noise = axes[:, power < (sigma * (1 + (len(paths) / len(centred)) ** 0.5)) ** 2]
        cube -= (0.95 * centred @ noise @ noise.T).reshape(cube.shape)
    for path, image, echo in zip(paths, images, np.moveaxis(data, -1, 0), strict=True):
        toy.save(path, echo, affine=image.affine)


@pytest.mark.parametrize("suffix", ["_MPM", "_desc-denoised_MPM"])
def test_denoising_is_blamed_neither_on_motion_nor_on_the_gain(empty, suffix):
    denoise(empty.add(sigma=30), 30)
    empty.rename("_MPM", suffix)
    result = run(empty.root, register=False, figures=False)
    assert result.findings() == {}
    assert ("errors are too small" in result.text) == ("desc" in suffix)
    assert "Otherwise it has another gain" in result.text


@pytest.mark.slow
def test_the_traces_of_reslicing_are_no_motion_within_a_series(tmp_path):
    assert simulate([str(tmp_path / "raw"), "--voxel", "3", "--motion", "--snr", "160"]) == 0
    assert run(tmp_path / "raw", figures=False).findings() == {}


@pytest.mark.slow
def test_a_surface_coil_is_no_ghost(head_copy):
    def shade(image):  # scales the signal, and keeps the noise
        field = 5 / (1 + ((3 * np.arange(image.shape[1]) + 10) / 70) ** 2)[:, None] ** 1.5
        return np.hypot(
            np.sqrt(np.maximum(image**2 - 4 * 45**2, 0)) * field * (image > 150)
            + rng.normal(0, 20, image.shape),
            rng.normal(0, 20, image.shape),
        )

    rng = np.random.default_rng(0)
    head_copy.remove("RB1COR")
    head_copy.alter("MPM", shade)
    assert "ghosting" not in run(head_copy.root, "--method", "loglin", figures=False).findings()


def real_echoes(data, folder, order):
    """Copy the real brain, with the image of echo order[k] under the sidecar of echo k + 1."""
    source, target = data / "chen-megre/sub-01/anat", toy.Dataset(folder).root / "sub-01/anat"
    target.mkdir(parents=True)
    for echo, image in enumerate(order, 1):
        shutil.copyfile(
            source / f"sub-01_echo-{echo}_MEGRE.json", target / f"sub-01_echo-{echo}_MEGRE.json"
        )
        shutil.copyfile(
            source / f"sub-01_echo-{image}_MEGRE.nii.gz",
            target / f"sub-01_echo-{echo}_MEGRE.nii.gz",
        )
    return folder


@pytest.mark.parametrize(
    ("order", "codes"),
    [
        (range(1, 7), []),
        (range(1, 9), []),
        (range(1, 13), []),
        (sorted(range(1, 13), key=str), ["echo_order"]),
        ([2, 1, 4, 3, 6, 5, 8, 7, 10, 9, 12, 11], ["echo_order"]),
        ([1, 2, 4, 3, 5, 6], ["echo_order"]),
    ],
)
def test_a_real_brain_passes_unless_its_echoes_are_out_of_order(data, tmp_path, order, codes):
    assert list(run(real_echoes(data, tmp_path / "raw", order)).findings()) == codes


@pytest.mark.slow
def test_real_abdomens_pass_and_real_ghosts_and_slabs_are_found(data, tmp_path):
    result = run(data / "ukat-megre", "--participant-label", "siemens", out=tmp_path / "a")
    assert result.json("qc", "sub-siemens")["Verdict"] == "pass"
    findings = run(data / "sct-mts", out=tmp_path / "b").json("qc", "sub-05")["Findings"]
    assert any(one["Code"] == "ghosting" and "MTw" in one["Finding"] for one in findings)
    assert "slices 0 to 1 and 10 to 11" in run(data / "rocket-vfa", out=tmp_path / "c").text
