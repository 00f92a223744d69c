import sys

import numpy as np
import pytest

from bids_jtvmpm.kernels.pages import discard, discard_rows


@pytest.mark.parametrize("seed", range(4))
def test_only_the_marked_rows_are_lost(seed):
    volume = np.ones((6, 40, 333), np.float32)
    unused = np.random.default_rng(seed).random((6, 10)).repeat(4, axis=1) < 0.6
    discard_rows(volume, unused)
    assert volume[~unused].all()
    assert sys.platform != "linux" or volume[unused].mean() < 0.6


def test_a_view_with_gaps_is_left_alone():
    values = np.ones(100_000)
    discard(values[::2])
    assert values.all()
