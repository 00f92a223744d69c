"""Echoes that are not one plain magnitude per file give the voxels of those that are."""

import json

import nibabel as nib
import numpy as np
import pytest

from bids_jtvmpm.maps.reading import read_acquisition
from tests import toy
from tests.planning.remedies import codes, followed, plans
from tests.running import run_unregistered as run


def stack(dataset, pattern, name, keys=("EchoTime",)):
    paths = dataset.files(f"{pattern}*.nii")[::-1]
    sidecars = [json.loads(toy.sidecar_of(path).read_text()) for path in paths]
    data = np.stack([nib.load(path).get_fdata() for path in paths], -1)
    dataset.remove(pattern)
    lists = {key: [one[key] for one in sidecars] for key in keys}
    toy.save(paths[0].with_name(f"sub-01_{name}.nii.gz"), data, sidecars[0] | lists)


def by_series(dataset):
    for name in toy.PROTOCOL:
        stack(dataset, name[:7], name.replace("_echo-{}", ""))


def all_in_one(dataset):
    stack(dataset, "MPM", "MPM", ("EchoTime", "FlipAngle", "MTState"))


def two_parts(dataset):
    for path in dataset.files("MPM.nii"):
        signal = nib.load(path).get_fdata() * np.exp(0.3j * toy.X)
        for part, data in (("real", signal.real), ("imag", signal.imag)):
            toy.save(path.with_name(path.name.replace("_MPM", f"_part-{part}_MPM")), data)
        path.unlink()


def complex_type(dataset):
    dataset.alter("MPM", lambda data: data * np.exp(0.3j * toy.X), dtype=np.complex64)


def denoised(dataset):
    dataset.rename("_MPM", "_part-mag_desc-denoised_MPM")


@pytest.mark.parametrize("store", [by_series, all_in_one, two_parts, complex_type, denoised])
def test_the_same_series_are_read(dataset, store):
    (before,) = plans(dataset)
    expected = read_acquisition(before, 1).echoes
    store(dataset)
    (plan,) = plans(dataset)
    assert (plan.name, plan.contrasts, plan.notes) == ("sub-01", before.contrasts, ())
    assert [s.echo_times for s in plan.series] == [s.echo_times for s in before.series]
    for ours, theirs in zip(read_acquisition(plan, 1).echoes, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_a_4d_series_needs_one_time_per_volume(dataset, clean):
    by_series(dataset)
    dataset.edit("MTw", EchoTime=0.0025)
    run(dataset.root).assert_refused("4 volumes", "Split", "one time per volume")
    dataset.edit("MTw", EchoTime=[0.01, 0.0075, 0.005])
    run(dataset.root).assert_refused("holds 4 volume(s)", "list 3", "--metadata")
    times = dataset.option_file({"acq-MTw_MPM": {"EchoTime": [0.01, 0.0075, 0.005, 0.0025]}})
    run(dataset.root, "--metadata", times).assert_same(clean)


def test_denoised_beside_raw_needs_a_choice_and_a_mixture_warns(dataset):
    denoised(dataset)
    dataset.add()
    plan = followed(dataset, "--bids-filter-file", "the same echo also exists")
    assert not any("denoised" in path.name for path in plan.files())
    dataset.remove("T1w*denoised")
    dataset.remove("[PM][DT]w*mt-o[fn]_MPM")
    dataset.remove("PDw*off_MPM")
    assert "desc gives" in codes(*plans(dataset))["series_differ"].finding
