import os
import platform
import re
import subprocess
import sys

import numba
import numpy as np
import pytest
from llvmlite import binding

from bids_jtvmpm import fit_estatics
from bids_jtvmpm.kernels import compilation, portable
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


HELPED = f"""
import sys
from bids_jtvmpm.kernels.compilation import helper_process, lacks_kernels_of
assert lacks_kernels_of("trilinear")
with helper_process([sys.executable, "-c", sys.argv[1]]):
    pass
{PULL}
assert not lacks_kernels_of("trilinear") and lacks_kernels_of("sweeps")
"""


@pytest.mark.slow
@pytest.mark.parametrize(("helper", "hits"), [(PULL, 1), ("raise SystemExit(1)", 0)])
def test_a_helper_compiles_for_a_first_run_and_its_failure_is_harmless(tmp_path, helper, hits):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    assert (
        int(subprocess.check_output([sys.executable, "-c", HELPED, helper], env=environment))
        == hits
    )


LOADED_BY_A_FIT = """
import gc
import numba
import numpy as np
from bids_jtvmpm import Series, fit_estatics
from bids_jtvmpm.solver import precompiling
from bids_jtvmpm.solver.data.packing import packed

def loaded():
    kernels = [one for one in gc.get_objects() if type(one) is numba.core.registry.CPUDispatcher]
    return {(one.__name__, types) for one in kernels for types in one.signatures}

echoes = np.random.default_rng(0).uniform(20, 30, (2, 6, 6, 6))
series = packed(Series(echoes, np.array([0.002, 0.004]), sigma=1.0, channels=8))
precompiling.compile_large_kernels()
precompiling.compile_small_kernels()
before = loaded()
fit_estatics([series], (1, 1, 1), skip_air=True)
assert len(before) > 10 and loaded() == before, loaded() - before
assert gc.isenabled()
"""


def test_a_default_fit_needs_no_kernel_beyond_those_compiled_ahead():
    assert subprocess.run([sys.executable, "-c", LOADED_BY_A_FIT]).returncode == 0


@pytest.mark.parametrize(("installed", "has_avx2"), [(True, True), (True, False), (False, True)])
def test_installed_kernels_are_portable_where_the_processor_allows(
    tmp_path, monkeypatch, installed, has_avx2
):
    features = dict.fromkeys(portable._FEATURES, True) | {"avx2": has_avx2}
    monkeypatch.setattr(binding, "get_host_cpu_features", lambda: features)
    monkeypatch.setattr(portable, "INSTALLED_KERNELS", tmp_path if installed else tmp_path / "none")
    monkeypatch.setattr(os, "environ", {})
    portable.target_portable_kernels()
    assert os.environ.get("NUMBA_CPU_NAME") == ("x86-64-v3" if installed and has_avx2 else None)
