"""What the command shows: progress, the closing summary, and GitHub's job summary."""

import collections
import contextlib
import logging
import os
import re
from collections.abc import Iterator, Sequence

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from ..run.dispatch import Announce
from ..run.worker import STAGES, Outcome

log = logging.getLogger(__name__)


@contextlib.contextmanager
def progress(bars: bool) -> Iterator[Announce]:
    """Yield a function that shows stages as bars, or as plain lines in the log."""
    if not bars:
        yield lambda name, stage: log.info("%s: %s", name, stage)
        return
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    tasks: dict[str, TaskID] = {}
    with Progress(*columns, console=Console(stderr=True), transient=True) as display:

        def announce(name: str, stage: str) -> None:
            if name not in tasks:
                tasks[name] = display.add_task(name, total=len(STAGES))
            if stage in STAGES:
                display.update(
                    tasks[name], description=f"{name}: {stage:<11}", completed=STAGES.index(stage)
                )
            else:
                display.remove_task(tasks.pop(name))
                display.console.print(f"{name}: {stage}", markup=False, highlight=False)

        yield announce


def summarise(outcomes: Sequence[Outcome]) -> None:
    """Print plans to standard output, and log all else."""
    for outcome in outcomes:
        if outcome.status == "planned":
            print("\n  ".join([outcome.name, *outcome.messages]))
        elif outcome.verdict:
            level = logging.INFO if outcome.verdict == "pass" else logging.WARNING
            log.log(level, "%s: %s, QC %s", outcome.name, outcome.status, outcome.verdict)
            for message in outcome.messages:
                log.log(
                    logging.INFO if message.startswith("note") else logging.WARNING, "  %s", message
                )
        else:
            log.error("\n  ".join([f"{outcome.name}: {outcome.status}", *outcome.messages]))
    counts = collections.Counter(outcome.status for outcome in outcomes)
    log.info(
        "Summary: %s.",
        ", ".join(f"{n} {status}" for status, n in counts.items()) or "nothing to do",
    )


def write_job_summary(outcomes: Sequence[Outcome]) -> None:
    """Append the verdicts to the summary of a GitHub Actions job, if this is one."""
    if not (path := os.environ.get("GITHUB_STEP_SUMMARY")):
        return
    lines = ["", "| Acquisition | Status | QC | Findings |", "|---|---|---|---|"]
    for outcome in outcomes:
        findings = " ".join(text for text in outcome.messages if not text.startswith("note"))
        cells = outcome.name, outcome.status, outcome.verdict or "", " ".join(findings.split())
        escaped = (re.sub(r"[\\`*_\[\]<>|&~$!]", r"\\\g<0>", cell) for cell in cells)
        lines.append(f"| {' | '.join(escaped)} |")
    try:
        with open(path, "a", encoding="utf-8", errors="replace") as stream:
            stream.write("\n".join(lines) + "\n")
    except OSError as error:
        log.warning("%s: the job summary cannot be written (%s).", path, error.strerror)
