"""Steps whose failure costs only their own outputs, and the reasons for leaving one out."""

import contextlib
import traceback
from collections.abc import Iterator

from .errors import InputError, is_disk_error


class NotApplicable(Exception):
    """A step does not apply to these data. The message completes "because ..."."""


class Mismatch(NotApplicable):
    """The object has the size of a human head but does not look like one, which may be a fault."""


class ImplausibleMask(Mismatch):
    """Our own brain mask cannot be right, so nothing may rest on it."""


class Failure(NotApplicable):
    """A step that should have applied ended in an error, whose ``trace`` is for the log."""

    def __init__(self, error: Exception) -> None:
        super().__init__(f"{type(error).__name__}: {error}".strip(": "))
        self.trace = "".join(traceback.format_exception(error))


Skipped = dict[str, NotApplicable]  # the reason, by the name of each step that gave no result


@contextlib.contextmanager
def optional_step(skipped: Skipped, *names: str) -> Iterator[None]:
    """Let whatever goes wrong in the block cost the named steps alone, and keep the reason.

    A full or unwritable disk passes through, since no output could be saved, and so does a refusal.
    """
    try:
        yield
    except NotApplicable as reason:
        skipped |= dict.fromkeys(names, reason.with_traceback(None))
    except Exception as error:
        if is_disk_error(error) or isinstance(error, InputError):
            raise
        skipped |= dict.fromkeys(names, Failure(error))


def tracebacks(skipped: Skipped) -> list[str]:
    """Return the traceback of each failure, once."""
    return [one.trace for one in dict.fromkeys(skipped.values()) if isinstance(one, Failure)]
