import os
import platform
import re
import subprocess
import sys

import numba
import numpy as np
import pytest

from bids_jtvmpm import fit_estatics
from bids_jtvmpm.kernels import compilation
from bids_jtvmpm.solver.data import data_term
from bids_jtvmpm.solver.prior import penalty, sweeps
from bids_jtvmpm.solver.refit import guided
from tests.solver.reference import SPACING, problem

PULL = """
import numpy as np
from bids_jtvmpm.kernels import trilinear
assert trilinear.pull(np.ones((2, 2, 2)), np.eye(4), (2, 2, 2)).sum() == 8
print(sum(trilinear._pull_planes.stats.cache_hits.values()))
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
@pytest.mark.parametrize(
    ("kernel", "operation"),
    [
        (data_term._add_aligned, "round"),
        (penalty._reweigh_planes, "sqrt"),
        (sweeps._relax_slabs, "div"),
        (guided._refit_planes, "round"),
    ],
)
@pytest.mark.slow
def test_inner_loops_vectorise(kernel, operation):
    fit_estatics(problem(), SPACING, refit=True)
    fresh = numba.njit(**compilation._OPTIONS)(kernel.py_func)  # cached code cannot be inspected
    fresh.compile(kernel.signatures[0])
    assert re.search(rf"\bv?{operation}ps\b|vrndscaleps", fresh.inspect_asm(kernel.signatures[0]))


@pytest.mark.slow
def test_compiled_code_is_reused_and_a_damaged_or_unwritable_cache_is_harmless(tmp_path):
    def hits(home):
        environment = os.environ | {"XDG_CACHE_HOME": str(home)}
        return int(subprocess.check_output([sys.executable, "-c", PULL], env=environment))

    assert [hits(tmp_path), hits(tmp_path)] == [0, 1]
    (archive,) = tmp_path.rglob("*.zip")
    archive.write_bytes(np.random.default_rng(0).bytes(99))
    assert [hits(tmp_path), hits(archive / "not-a-folder")] == [0, 0]
