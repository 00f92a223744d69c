"""The entry points of the three commands, each of which turns arguments into an exit code.

Heavy imports wait until the arguments are parsed, so that ``--help`` answers at once.
"""

import gc
import logging
import signal
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..errors import Exit, InputError
from ..kernels.portable import target_portable_kernels
from ..settings import Settings
from .arguments import build_parser, build_simulator_parser

if TYPE_CHECKING:
    from ..run.worker import Outcome

log = logging.getLogger("bids_jtvmpm")


class _Stderr(logging.Handler):
    """A handler that looks up ``sys.stderr`` for each line, as a progress display replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(self.format(record), file=sys.stderr, flush=True)


def _configure_logging(level: int) -> None:
    log.handlers = [_Stderr()]
    log.setLevel(level)
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it complains of a read-only home


def _log_level(verbose: bool, quiet: bool) -> int:
    if verbose:
        return logging.DEBUG
    return logging.WARNING if quiet else logging.INFO


def _exit_code(outcomes: Sequence["Outcome"], settings: Settings) -> int:
    """Return the lowest code of any error, or else whether quality control passed, if asked."""
    if codes := [outcome.code for outcome in outcomes if outcome.code]:
        return min(codes)
    failed = any(outcome.verdict in ("fail", None) for outcome in outcomes)
    if failed and settings.fail_on_qc and not settings.dry_run:
        return Exit.QC_FAILED
    return Exit.OK


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``bids-jtvmpm``."""
    options = vars(build_parser().parse_args(argv))
    bids_dir = options.pop("bids_dir")
    output_dir = options.pop("output_dir")
    level = options.pop("analysis_level")
    verbose = options.pop("verbose", False)
    quiet = options.pop("quiet", False)
    options.pop("skip_bids_validator", None)  # accepted, but without effect
    _configure_logging(_log_level(verbose, quiet))
    if lambdas := options.get("lambdas"):
        options["lambdas"] = "auto" if lambdas == ["auto"] else tuple(lambdas)

    target_portable_kernels()
    from ..run import levels, worker
    from . import terminal

    previous = signal.signal(signal.SIGTERM, worker.raise_terminated)
    try:
        settings = Settings.of(**options)
        bars = sys.stderr.isatty() and not (quiet or verbose)
        with terminal.progress(bars) as announce:
            outcomes = levels.run(bids_dir, output_dir, level, settings, announce)
    except InputError as error:
        log.error("Error: %s", error)
        return error.code
    except KeyboardInterrupt as stop:
        log.error("Stopped. Finished work is kept: run the same command to go on.")
        return Exit.TERMINATED if isinstance(stop, worker.Terminated) else Exit.INTERRUPTED
    finally:
        signal.signal(signal.SIGTERM, previous)
    terminal.summarise(outcomes)
    if not settings.dry_run:
        terminal.write_job_summary(outcomes)
        log.info("Outputs and reports are in %s", output_dir)
    if argv is None:  # the process ends now, and need not spend half a second on its garbage
        gc.freeze()
    return _exit_code(outcomes, settings)


def simulate(argv: Sequence[str] | None = None) -> int:
    """Run ``bids-jtvmpm-simulate``."""
    options = vars(build_simulator_parser().parse_args(argv))
    _configure_logging(logging.INFO)

    from ..simulate.scanner import write_dataset

    try:
        write_dataset(**options)
    except InputError as error:
        log.error("Error: %s", error)
        return error.code
    log.info("Wrote %s; the true maps are in derivatives/truth.", options["output_dir"])
    return Exit.OK


def _terminate(*_: object) -> None:
    raise SystemExit(Exit.TERMINATED)  # unlike the default, this removes what is half written


def import_scans(argv: Sequence[str] | None = None) -> int:
    """Run ``bids-jtvmpm-import``."""
    from .import_command import PlainText, build_import_parser, print_table, progress

    parser = build_import_parser()
    options = vars(parser.parse_args(argv))
    table, draft = options.pop("study"), options.pop("draft")
    if draft and not table:
        parser.error("--draft needs --study TABLE")
    _configure_logging(logging.INFO)

    from ..importing.session import Request, import_session
    from ..importing.study import import_study
    from ..run.resources import available_cpus

    log.handlers[0].setFormatter(PlainText())
    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        with progress() as show_progress:
            request, cpus = Request(**options), available_cpus()
            if table:
                import_study(request, table, draft, print_table, show_progress, cpus)
            else:
                import_session(request, print_table, show_progress, cpus)
    except InputError as error:
        for problem in error.problems:
            log.error("Error: %s", problem)
        return error.code
    except KeyboardInterrupt:
        log.error("Stopped. The dataset holds no part of an unfinished session.")
        return Exit.INTERRUPTED
    finally:
        signal.signal(signal.SIGTERM, previous)
    return Exit.OK
