import pytest
from bids.layout import parse_file_entities

from bids_jtvmpm.bids.names import ENTITIES, Name


@pytest.mark.parametrize(
    "filename",
    [
        "sub-01_ses-a+b_acq-MTw_run-02_echo-1_flip-01_mt-on_part-mag_MPM.nii.gz",
        "sub-x_task-t_ce-c_rec-r_dir-AP_inv-2_chunk-3_desc-d_space-orig_TB1map.json",
        "acq-T1w_mt-maybe_echo-1a_run-b_MPM.json",
    ],
)
def test_names_are_split_as_pybids_splits_them(filename):
    theirs = parse_file_entities(f"/{filename}")
    expected = {key: str(theirs[name]) for key, name in ENTITIES.items() if name in theirs}
    assert Name.parse(filename).entities == expected
