"""Objects that break the assumptions of a correction, through the command."""

import re

import pytest

from tests import objects
from tests.running import run, table


def measured(scene, folder, *options):
    """Return the run on a scene, and the rows of its regions."""
    dataset = scene.write(folder)
    result = run(dataset.root, "--atlas", folder / "labels.nii", *options, figures=False)
    assert result.code == 0, result.text
    return result, table(result.path("stats.tsv"))


@pytest.mark.parametrize("method", ["jtv", "tikhonov", "nlls"])
def test_a_bleed_keeps_its_decay_as_far_as_the_echoes_can_tell(tmp_path, method):
    scene = objects.bleeds()
    result, rows = measured(scene, tmp_path, "--method", method)
    medians, means = (scene.errors(rows, "R2star", kind) for kind in ("median", "unbiased_mean"))
    assert max(abs(means[label]) for label in (1, 2, 3)) < 0.04
    assert 200 < 250 * (1 + medians[3]) < 420 * (1 + medians[4])
    assert list(result.findings()) == ["fast_decay"]


def test_a_decay_that_the_echoes_can_follow_gives_no_finding(tmp_path):
    result, _ = measured(objects.bleeds((120, 200)), tmp_path)
    assert "fast_decay" not in result.text


@pytest.mark.parametrize(
    ("scene", "name"), [(objects.tubes_in_water, "R1"), (objects.specimen, "R2star")]
)
@pytest.mark.parametrize("options", [(), ("--channels", 1)])
def test_a_dim_fluid_is_not_taken_for_the_noise_floor(tmp_path, scene, name, options):
    result, rows = measured(scene(), tmp_path, *options)
    errors = scene().errors(rows, name)
    assert len(errors) > 2 and max(abs(errors[label]) for label in errors if label > 1) < 0.02
    assert result.findings() == {}
    assert (result.map(f"{name}map") > 0).mean() > 0.9  # the fluid has values too


def test_a_floor_without_evidence_is_corrected_when_the_user_confirms_it(tmp_path):
    scene = objects.specimen(around=objects.AIR, channels=24, sigma=25)
    result, rows = measured(scene, tmp_path)
    assert scene.errors(rows, "R2star")[3] < -0.04
    advice = re.search(r"If they are air, give (--channels [\d.]+)\.", result.text)[1].split()
    _, rows = measured(scene, tmp_path, *advice, "--overwrite")
    assert abs(scene.errors(rows, "R2star")[3]) < 0.015


def test_contrasts_that_agree_on_the_floor_are_evidence(tmp_path):
    scene = objects.specimen(objects.AIR, objects.TWO_ANGLES, channels=24, sigma=25)
    result, rows = measured(scene, tmp_path)
    assert result.json("R1map")["Channels"]["T1w"] == pytest.approx(24, rel=0.1)
    assert abs(scene.errors(rows, "R2star")[3]) < 0.015


def test_still_tubes_are_not_blamed_on_motion_and_lose_no_weight(tmp_path):
    result, _ = measured(objects.still_tubes(), tmp_path)
    metrics = result.json("qc")["Metrics"]
    assert result.findings() == {}
    assert metrics["shake_PDw"] == metrics["shake_T1w"] == 0


@pytest.mark.parametrize(("rate", "snr"), [(800, 24), (600, 15)])
def test_a_decay_so_fast_that_the_fit_flattens_it_is_named_too(tmp_path, rate, snr):
    assert "fast_decay" in measured(objects.bleeds((rate,), snr), tmp_path)[0].findings()


@pytest.mark.parametrize("echoes", [1, 8])
def test_a_fluid_that_two_flip_angles_show_alike_is_no_floor(tmp_path, echoes):
    scene = objects.tubes_in_water()
    scene.tissues[1], scene.tr = (2200, 0.77, 2, 0), 0.025
    scene.protocol = {
        f"echo-{{}}_flip-{k}_VFA": (flip, False, objects.TIMES[:echoes])
        for k, flip in enumerate((6, 21), 1)
    }
    errors = scene.errors(measured(scene, tmp_path)[1], "R1")
    assert abs(errors.pop(1)) < 0.05 and max(map(abs, errors.values())) < 0.02
