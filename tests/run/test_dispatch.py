import functools
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from bids_jtvmpm.images import magnitudes
from bids_jtvmpm.images.reading import read_stack as real_read_stack
from bids_jtvmpm.run import dispatch, resources
from tests.running import COMMAND, run_unregistered, snapshot

run = functools.partial(run_unregistered, workers=True)


def start(dataset, *options):
    command = [
        *COMMAND,
        dataset.root,
        dataset.root.parent / "out",
        "participant",
        "--no-register",
        *options,
    ]
    return subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A background job inherits that SIGINT is ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def workers_of(parent):
    """Wait until a worker is busy, and return the process ids of all."""
    assert any("reading" in line for line in parent.stderr)
    tasks = Path(f"/proc/{parent.pid}/task").iterdir()
    return [int(pid) for task in tasks for pid in (task / "children").read_text().split()]


def alive(pid):
    status = Path(f"/proc/{pid}/status")
    return status.exists() and "zombie" not in status.read_text()


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.slow
def test_a_killed_worker_and_a_refusal_do_not_stop_the_others(dataset):
    dataset.add("sub-02").add("sub-03").edit("sub-03*MPM", FlipAngle=None)
    with start(dataset, "--nprocs", "1") as parent:
        (worker,) = workers_of(parent)
        os.kill(worker, signal.SIGKILL)
        text = parent.stderr.read()
    assert parent.returncode == 1
    assert "1 failed, 1 done, 1 refused" in text
    assert "worker died" in (dataset.root.parent / "out/sub-01/log/sub-01_log.txt").read_text()
    result = run(dataset.root)
    assert "1 done, 1 skipped, 1 refused" in result.text
    assert not list(result.out.rglob("*staging*"))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    ("number", "code"), [(signal.SIGTERM, 143), (signal.SIGINT, 130), (signal.SIGKILL, -9)]
)
def test_signals_stop_the_workers_and_leave_nothing_partial(dataset, number, code):
    dataset.add("sub-02").add("sub-03")
    with start(dataset, "--nprocs", "1") as parent:
        workers = workers_of(parent)
        (os.killpg if number == signal.SIGINT else os.kill)(parent.pid, number)
        assert "Traceback" not in parent.stderr.read()
    assert parent.returncode == code
    deadline = time.monotonic() + 30
    while any(map(alive, workers)) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not any(map(alive, workers))
    out = dataset.root.parent / "out"
    assert [*out.rglob("*.nii.gz"), *out.rglob("*staging*")] == []


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_signal_that_falls_in_a_destructor_still_stops_the_run(dataset, monkeypatch):
    class Unlucky:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    def read_stack(*arguments):
        Unlucky()
        return real_read_stack(*arguments)

    monkeypatch.setattr(magnitudes, "read_stack", read_stack)
    result = run(dataset.root)
    assert (result.code, result.has("R1map")) == (143, False)


@pytest.mark.slow
def test_shards_and_a_plain_run_share_one_folder(dataset, clean):
    dataset.add("sub-02").add("sub-03")
    jobs = [
        start(dataset, *options)
        for options in (["--shard", "1/2"], ["--shard", "2/2"], ["--participant-label", "02"])
    ]
    text = "".join(job.communicate()[1] for job in jobs)
    assert [job.returncode for job in jobs] == [0, 0, 0]
    assert text.count(": fitting") == 3
    before = {
        path: stamp
        for path, stamp in snapshot(dataset.root.parent / "out").items()
        if path.suffix == ".gz"
    }
    result = run(dataset.root)
    assert "3 skipped" in result.text
    assert before.items() <= snapshot(result.out).items()
    result.assert_same(clean, rtol=0, prefix="sub-03")
    assert run(dataset.root, "--shard", "9/9").code == 0


@pytest.mark.parametrize(
    ("jobs", "peak", "cpus", "memory", "expected"),
    [(1, 4, 8, 64, (1, 8)), (20, 4, 8, 64, (8, 1)), (20, 4, 8, 9, (2, 4)), (3, 4, 8, 64, (3, 2))],
)
def test_jobs_fit_in_the_cpus_and_memory(jobs, peak, cpus, memory, expected):
    assert dispatch.share_out(jobs, peak, cpus, memory) == expected


@pytest.mark.parametrize(
    ("membership", "files", "slurm"),
    [
        (
            "0::/a/b",
            {
                "a/cpu.max": "250000 100000",
                "a/b/cpu.max": "max 100000",
                "a/memory.max": "1048576",
                "a/b/memory.max": "max",
            },
            {},
        ),
        (
            "4:cpu,cpuacct:/a\n5:memory:/a",
            {
                "cpu/a/cpu.cfs_quota_us": "300",
                "cpu/a/cpu.cfs_period_us": "100",
                "memory/memory.limit_in_bytes": "1048576",
            },
            {},
        ),
        ("0::/", {}, {"SLURM_CPUS_PER_TASK": "3", "SLURM_MEM_PER_NODE": "1"}),
    ],
)
def test_defaults_respect_cgroups_and_slurm(tmp_path, monkeypatch, membership, files, slurm):
    for name, text in (files | {"self": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setattr(os, "environ", slurm)
    assert (resources.available_cpus(), resources.available_memory()) == (3, 2**20)
