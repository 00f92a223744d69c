"""Objects that break the assumptions of a correction, through the command."""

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
