"""Arguments in, exit code out. Heavy imports wait, so that ``--help`` answers at once."""

import logging
import signal
import sys
from collections.abc import Sequence

from ..errors import Exit, InputError
from ..settings import Settings
from .arguments import build_parser, build_simulator_parser

log = logging.getLogger("bids_jtvmpm")


class _Stderr(logging.Handler):
    """Looks up ``sys.stderr`` for each line, because a progress display replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(self.format(record), file=sys.stderr, flush=True)


def _configure_logging(level: int) -> None:
    log.handlers = [_Stderr()]
    log.setLevel(level)
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it complains of a read-only home


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``bids-jtvmpm``."""
    options = vars(build_parser().parse_args(argv))
    bids_dir, output_dir, level = map(options.pop, ("bids_dir", "output_dir", "analysis_level"))
    verbose, quiet, _ = (
        options.pop(key, False) for key in ("verbose", "quiet", "skip_bids_validator")
    )
    _configure_logging(logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO)
    if lambdas := options.get("lambdas"):
        options["lambdas"] = "auto" if lambdas == ["auto"] else tuple(lambdas)

    from ..run import levels, worker
    from . import terminal

    previous = signal.signal(signal.SIGTERM, worker.raise_terminated)
    try:
        settings = Settings.of(**options)
        with terminal.progress(sys.stderr.isatty() and not (quiet or verbose)) as announce:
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
    if codes := [outcome.code for outcome in outcomes if outcome.code]:
        return min(codes)
    failed = any(outcome.verdict in ("fail", None) for outcome in outcomes) and not settings.dry_run
    return Exit.QC_FAILED if failed and settings.fail_on_qc else Exit.OK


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

    options = vars(build_import_parser().parse_args(argv))
    _configure_logging(logging.INFO)

    from ..importing.session import Request, import_session
    from ..run.resources import available_cpus

    log.handlers[0].setFormatter(PlainText())
    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        with progress() as show_progress:
            import_session(Request(**options), print_table, show_progress, available_cpus())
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
