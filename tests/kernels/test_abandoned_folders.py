import os
import subprocess
import sys

import pytest

from bids_jtvmpm.kernels import compilation

HOLD = """
import sys
from bids_jtvmpm.kernels import compilation
print(compilation._private_cache(), flush=True)
sys.stdin.read()
"""


@pytest.mark.slow
def test_a_later_run_clears_the_folders_of_dead_processes_only(tmp_path):
    def start():
        environment = os.environ | {"TMPDIR": str(tmp_path)}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, "-c", HOLD], env=environment, **pipes)

    with start() as living, start() as killed:
        kept, left = (one.stdout.readline().strip() for one in (living, killed))
        killed.kill()
        killed.wait()
        assert os.path.isdir(left)
        with start() as later:
            later.stdout.readline()
            assert (os.path.isdir(kept), os.path.isdir(left)) == (True, False)


def test_a_folder_without_lock_is_cleared_only_when_old(tmp_path):
    old, new = (tmp_path / f"jtvmpm-kernels-{name}" for name in ("old", "new"))
    old.mkdir()
    new.mkdir()
    os.utime(old, (0, 0))
    compilation._clear_abandoned(tmp_path / "own")
    assert list(tmp_path.iterdir()) == [new]
