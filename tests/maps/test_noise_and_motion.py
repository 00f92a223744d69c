"""Whole runs with a noise floor, with motion, and with repeats."""

import itertools
import re
import shutil

import nibabel as nib
import numpy as np
import pytest

from bids_jtvmpm import Series, fit_estatics
from bids_jtvmpm.cli import simulate
from bids_jtvmpm.geometry.outline import bright
from bids_jtvmpm.maps.reading import read_acquisition
from bids_jtvmpm.noise.model import estimate_noise
from bids_jtvmpm.noise.survey import survey
from bids_jtvmpm.planning.discovery import discover
from bids_jtvmpm.settings import Settings
from tests import toy
from tests.running import run, table


@pytest.fixture
def floored(empty):
    rng = np.random.default_rng(0)
    empty.add(sigma=20).alter("MPM", lambda s: np.sqrt(s**2 + 400 * rng.chisquare(30, s.shape)))
    return empty


def test_a_sum_of_squares_is_found_corrected_and_described(floored):
    result = run(floored.root)
    result.assert_true()
    sidecar = result.json("R2starmap")
    assert (sidecar["Likelihood"], sidecar["Channels"]["MTw"]) == (
        "chi",
        pytest.approx(16, rel=0.15),
    )
    assert "noncentral chi" in result.json("qc")["Methods"]["Text"]
    assert result.findings() == {}
    assert np.mean(result.map("R2starmap")[~toy.HEAD] != 0) < 0.01
    assert np.median(result.map("acq-T1w_desc-sigma_noise")) == pytest.approx(20, rel=0.1)


def test_loglin_states_its_bias_and_tables_its_own_maps(floored, tmp_path):
    toy.save(tmp_path / "white.nii", toy.WHITE & toy.HEAD)
    result = run(
        floored.root, "--method", "loglin", "--mask", tmp_path / "white.nii", register=False
    )
    (row,) = (row for row in table(result.path("stats.tsv")) if row["map"] == "R2star")
    bias = 100 * (float(row["median"]) / 22 - 1)
    assert result.json("qc")["Metrics"]["floorbias_R2star"] == pytest.approx(bias, abs=1.5)
    assert bias < -3 and "noise_floor" in result.findings()
    assert float(row["unbiased_mean"]) == pytest.approx(float(row["mean"]), rel=1e-4)
    page = (result.out / "sub-01.html").read_text()
    assert "floor was not corrected" in page and "means were taken of these maps" in page


def test_without_air_nothing_is_corrected_until_the_channels_are_given(floored):
    floored.alter("MPM", lambda s: s * toy.HEAD)
    run(floored.root, "--likelihood", "chi").assert_refused("PDw_echo-1", "--channels")
    assert "floor is not corrected" in run(floored.root).text
    assert run(floored.root).findings() == {}
    floored.edit("MPM", CoilCombinationMethod="Sum of Squares")
    assert list(run(floored.root, "--overwrite").findings()) == ["channels_unknown"]
    too_many = "--channels", 128, "--sigma", 40
    run(floored.root, *too_many, "--overwrite").assert_refused("the darkest voxels allow")
    result = run(
        floored.root, "--likelihood", "chi", "--channels", 16, "--overwrite", register=False
    )
    result.assert_true()
    assert result.findings() == {}


def test_the_elements_of_an_accelerated_coil_are_refused_with_the_value_that_fits(empty):
    rng = np.random.default_rng(0)
    empty.add(sigma=20).alter("MPM", lambda s: np.sqrt(s**2 + 100 * rng.chisquare(62, s.shape)))
    refusal = run(empty.root, "--channels", 32)
    refusal.assert_refused("PDw_echo-1", "--channels 32")
    (fitting,) = set(re.findall(r"give --channels ([\d.]+),", refusal.text))
    assert float(fitting) == pytest.approx(1 + 31 / 4, rel=0.12)
    run(empty.root, "--channels", fitting).assert_true()


def test_where_no_air_is_in_view_no_voxel_is_air(dataset):
    dataset.reimage("MPM", lambda image: image.slicer[7:17, 7:19, 3:11])
    assert run(dataset.root, "--sigma", 400).map("R2starmap").all()


@pytest.mark.parametrize("option", [("--sigma", 120), ("--lambda", 1e7, 1e4)])
def test_a_prior_that_flattens_the_maps_is_named_whatever_its_cause(dataset, option):
    assert "MTsat by" in run(dataset.root, *option).findings()["oversmoothed"]["Finding"]
    assert run(dataset.root, "--overwrite").findings() == {}


def test_a_real_cord_without_air_keeps_its_sigma_and_mtr(data, empty):
    shutil.copytree(data / "sct-mts/sub-05", empty.root / "sub-05", copy_function=shutil.copyfile)
    empty.reimage("MTS", lambda image: image.slicer[106:146, 110:150, 8:13])
    result = run(empty.root)
    assert all(12 < sigma < 30 for sigma in result.json("MTRmap", "sub-05")["Sigma"].values())
    off, on = (
        nib.as_closest_canonical(nib.load(empty.files(f"mt-{state}*.nii")[0])).get_fdata()
        for state in ("off", "on")
    )
    errors = result.map("MTRmap", "sub-05") - 100 * (1 - on / off)
    assert np.abs(errors).mean() < 1 and abs(errors[15:25, 12:20].mean()) < 0.3  # in the cord
    assert "σ is assumed" in result.text


@pytest.mark.slow
def test_resampling_follows_the_protocol(dataset):
    dataset.alter("T1w", affine=toy.AFFINE + 2 * np.eye(4, k=3))
    dataset.alter("T1w", lambda s: np.roll(s, -1, 0))
    chosen = {}
    for options in ([], ["--resampling", "model"], ["--method", "loglin"]):
        result = run(dataset.root, "--overwrite", *options)
        result.assert_true()
        chosen[result.json("R1map")["Resampling"]] = options
    assert list(chosen) == ["sinc", "model", "cubic"]


def test_two_runs_lower_the_noise_by_the_root_of_two(empty):
    for k in (1, 2):
        empty.add(
            protocol={n.replace("_echo", f"_run-{k}_echo"): p for n, p in toy.PROTOCOL.items()},
            seed=k,
        )
    both = run(empty.root, "--method", "nlls", "--combine-runs")
    first = empty.option_file({"anat": {"run": 1}})
    one = run(
        empty.root, "--method", "nlls", "--bids-filter-file", first, out=both.out.with_name("one")
    )
    errors = [
        (r1 - toy.R1)[toy.HEAD].std()
        for r1 in (both.map("R1map"), one.map("R1map", "sub-01_run-1"))
    ]
    assert errors[0] / errors[1] == pytest.approx(0.71, abs=0.04)
    assert "3 repeated series" in both.json("qc")["Methods"]["Text"]


@pytest.mark.slow
def test_runs_between_which_the_head_moved_are_registered_and_combined(tmp_path):
    assert simulate([str(tmp_path / "raw"), "--voxel", "3", "--motion", "--runs", "2"]) == 0
    raw = toy.Dataset(tmp_path / "raw")
    truth, white = (
        nib.load(raw.root / f"derivatives/truth/sub-01/{name}.nii.gz").get_fdata()
        for name in ("R1", "mask-WM")
    )
    options = "--method", "loglin"
    both = run(raw.root, *options, "--combine-runs")
    first = raw.option_file({"anat": {"run": 1}})
    one = run(raw.root, *options, "--bids-filter-file", first, out=tmp_path / "one")
    combined, single = (
        (r1 / truth)[white > 0] - 1 for r1 in (both.map("R1map"), one.map("R1map", "sub-01_run-1"))
    )
    assert abs(np.median(combined)) < 0.03  # at 3 mm, interpolation mixes in some grey matter
    assert np.percentile(np.abs(combined), 95) < np.percentile(np.abs(single), 95) < 0.15


def test_the_mt_pulse_takes_its_own_b1_map(dataset, clean):
    linked = [f"anat/{path.name}" for path in dataset.files("MTw*.nii")]
    dataset.field("acq-MTw_TB1map", 110 * toy.B1, IntendedFor=linked)
    result, f = run(dataset.root, register=False), toy.B1[toy.HEAD]
    np.testing.assert_array_equal(result.map("R1map"), clean.map("R1map"))
    ratio = (clean.map("MTsat") / (result.map("MTsat") + 1e-9))[toy.HEAD]
    np.testing.assert_allclose(ratio, 1.21 * (1 - 0.44 * f) / (1 - 0.4 * f), rtol=1e-3)
    assert not any("acq-MTw_TB1map" in uri for uri in result.json("R1map")["Sources"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["chen-megre", "ukat-megre", "rat-megre"])
def test_jtv_predicts_held_out_echoes_of_real_scans_as_well_as_loglin(data, name):
    for plan in discover(data / name, Settings()):
        images = read_acquisition(plan, 1)
        echoes, grid, times = images.echoes[0], images.headers[0].grid, plan.series[0].times
        (noise,) = estimate_noise([survey(echoes, grid)])
        sigma, tissue = noise.field.extended_to(grid), bright(echoes[0]) & (echoes > 0).all(0)
        # Beside bowel gas the signal collapses after a few echoes. A fit that follows so fast a
        # decay overshoots the first echo, and the prior is meant to follow it.
        rates = fit_estatics([Series(echoes, times, sigma)], grid.spacing, method="loglin").r2star
        tissue &= rates < 50
        errors = {"jtv": 0.0, "loglin": 0.0}
        for method, k in itertools.product(errors, range(len(times))):
            kept = np.arange(len(times)) != k
            series = Series(echoes[kept], times[kept], sigma, channels=noise.channels.count)
            fit = fit_estatics([series], grid.spacing, method=method)
            errors[method] += np.square(
                fit.intercepts[0] * np.exp(-times[k] * fit.r2star) - echoes[k]
            )[tissue].sum()
        assert errors["jtv"] <= errors["loglin"]


@pytest.mark.slow
def test_a_tenth_of_a_millimetre_leaves_no_rim_on_a_real_phantom(data, tmp_path):
    raw = toy.Dataset(tmp_path / "raw")
    for path in (data / "sepal-vfa").glob("sub-*/anat/*"):
        (target := raw.root / path.relative_to(data / "sepal-vfa")).parent.mkdir(
            parents=True, exist_ok=True
        )
        target.write_bytes(path.read_bytes())
    raw.reimage("VFA", lambda image: image.slicer[50:110, 60:140, 50:110])
    still = run(raw.root, out=tmp_path / "still", register=False)
    raw.reimage(
        "flip-[23]",
        lambda image: nib.Nifti1Image(image.dataobj, image.affine + 0.1 * np.eye(4, k=3)),
    )
    moved, m0 = run(raw.root, register=False), still.map("M0map")
    slope = np.linalg.norm(np.gradient(m0), axis=0)
    edges = bright(m0, 0.5) & (slope > np.percentile(slope[m0 > 0], 90))
    assert np.median(moved.map("R1map")[edges] / still.map("R1map")[edges]) == pytest.approx(
        1, abs=0.02
    )


def test_the_weight_of_a_series_inside_the_model_leaves_the_errors_thermal(empty):
    empty.add(sigma=4).alter("T1w", affine=toy.AFFINE + 0.1 * np.eye(4, k=3))
    errors = {}
    for resampling in ("sinc", "model"):
        result = run(empty.root, "--resampling", resampling, "--overwrite", register=False)
        errors[resampling] = np.median(result.map("desc-stderr_R1map")[toy.HEAD])
    assert result.json("R1map")["DataWeight"]["T1w"] < 0.1
    assert errors["model"] == pytest.approx(errors["sinc"], rel=0.05)
