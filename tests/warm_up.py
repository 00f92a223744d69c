"""Compile the common kernels once, so that each test process need not do it for itself."""

import tempfile
from pathlib import Path

from bids_jtvmpm.kernels.compilation import lacks_kernels_of
from tests import toy
from tests.running import run_unregistered

if __name__ == "__main__" and lacks_kernels_of("shears"):
    with tempfile.TemporaryDirectory() as folder:
        dataset = toy.Dataset(Path(folder, "raw")).add()
        dataset.alter("T1w", affine=toy.TURN @ toy.AFFINE)  # so that it is resliced
        assert run_unregistered(dataset.root, figures=True).code == 0
