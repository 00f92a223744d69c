"""Spread acquisitions over processes, within the CPUs and memory given."""

import contextlib
import dataclasses
import json
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from ..derivatives.folder import cannot_write
from ..errors import Exit, InputError
from ..job import Job, PersonJob
from .worker import Outcome, execute, fail, log_path

Announce = Callable[[str, str], None]  # takes an acquisition's name, and its stage or status

# A fresh interpreter, unlike multiprocessing, needs no guard in the caller's script.
_WORKER = [sys.executable, "-P", "-c", "from bids_jtvmpm.run.worker import serve; serve()"]
_GRACE_SECONDS = 10  # that a worker has to stop before it is killed
QUEUED = "queued"  # the stage that every job is announced with before any starts


def share_out(jobs: int, peak_bytes: float, cpus: int, memory: float) -> tuple[int, int]:
    """Return how many jobs run at once, and the threads of each."""
    processes = max(1, min(jobs, cpus, int(memory // peak_bytes)))
    return processes, cpus // processes


class _Workers:
    """The running worker processes."""

    def __init__(self, announce: Announce) -> None:
        self._announce = announce
        self._lock = threading.Lock()
        self._running: set[subprocess.Popen[bytes]] = set()
        self._stopped = False

    def run(self, job: Job | PersonJob) -> Outcome:
        """Run a job in a new process, and wait for its outcome. Threads may call this at once."""
        name = job.name
        try:
            with self._lock, log_path(job).open("ab") as log:
                if self._stopped:
                    return Outcome(name, "failed")
                child = subprocess.Popen(
                    _WORKER, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log
                )
                self._running.add(child)
        except OSError as error:
            return fail(job, cannot_write(job.output_dir, error))
        outcome = self._follow(child, job)
        with self._lock:
            self._running.discard(child)
        if outcome:
            return outcome
        if self._stopped:
            return Outcome(name, "failed")
        problem = (
            f"{name}: its worker died (code {child.returncode}). Code -9 most often means too "
            "little memory: allow more, or lower --mem-gb. See "
            f"{log_path(job)}."
        )
        return fail(job, InputError(problem, code=Exit.FAILED))

    def _follow(self, child: subprocess.Popen[bytes], job: Job | PersonJob) -> Outcome | None:
        """Send a worker its job, announce its stages, and return its outcome unless it dies."""
        outcome = None
        with contextlib.suppress(BrokenPipeError), child:
            assert child.stdin and child.stdout
            pickle.dump(job, child.stdin)
            child.stdin.flush()
            for line in child.stdout:
                if not line.endswith(b"\n"):  # the worker died while writing it
                    continue
                event = json.loads(line)
                if "stage" in event:
                    self._announce(job.name, event["stage"])
                else:
                    outcome = Outcome(**event["outcome"])
            child.wait()
        return outcome

    def stop(self) -> None:
        """End the running workers, and start no more."""
        with self._lock:
            self._stopped = True
            children = list(self._running)
        for child in children:
            child.terminate()
        for child in children:
            try:
                child.wait(_GRACE_SECONDS)
            except subprocess.TimeoutExpired:
                child.kill()


def dispatch(
    jobs: Sequence[Job | PersonJob], peak_bytes: float, cpus: int, memory: float, announce: Announce
) -> list[Outcome]:
    """Run each job in a process of its own. A single job, with none to protect, runs in ours."""
    processes, threads = share_out(len(jobs), peak_bytes, cpus, memory)
    workers = _Workers(announce)
    for queued in jobs:
        announce(queued.name, QUEUED)

    def run(job: Job | PersonJob) -> Outcome:
        job = dataclasses.replace(job, threads=threads)
        name = job.name
        if len(jobs) == 1:
            outcome = execute(job, lambda stage: announce(name, stage))
        else:
            outcome = workers.run(job)
        announce(name, outcome.status)
        return outcome

    if len(jobs) == 1:
        return [run(jobs[0])]
    with ThreadPoolExecutor(processes) as pool:
        try:
            return list(pool.map(run, jobs))
        finally:
            workers.stop()
