"""Get files from TemplateFlow, or say how to fetch them where there is a network."""

import contextlib
import io
import re
import shlex
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...images.reading import read_volume
from .built_in import BUILT_IN

ADDRESS = "https://templateflow.s3.amazonaws.com"


def _is_cached(path: Path) -> bool:
    """Tell whether a file was downloaded. Until then, TemplateFlow keeps an empty one."""
    return path.is_file() and path.stat().st_size > 0


def _fetch_command(template: str, query: dict[str, Any]) -> str:
    """Return the Python code that downloads these files, quoted for a shell."""
    keywords = [f"{key}={value!r}" for key, value in query.items() if value is not None]
    arguments = ", ".join([repr(template), *keywords])
    return shlex.quote(f"from templateflow import api; api.get({arguments})".replace("'", '"'))


def fetch(flag: str, template: str, **query: Any) -> Path | None:
    """Return the finest TemplateFlow file that fits the query, downloading it if need be.

    None means that TemplateFlow lists no such file. ``flag`` is the option that asked for it. An
    atlas sets no output grid, so for it any resolution that is at hand serves.
    """
    query = {"extension": ".nii.gz", **query}
    command = _fetch_command(template, query)
    try:
        from templateflow import api  # its import writes to its home

        files = sorted(api.ls(template, **query))
        if not files:
            return None
        without_resolution = {re.sub(r"_res-[^_]+", "", path.name) for path in files}
        if len(without_resolution) > 1:
            raise InputError(
                f"{flag}: TemplateFlow has several of these ({files[0].name}, {files[-1].name}). "
                "Add :cohort-X or :desc-X to choose one."
            )
        if flag == "--atlas":
            files.sort(key=lambda path: not _is_cached(path))
        chosen = files[0]
        if not _is_cached(chosen):
            if match := re.search(r"_res-(\d+)", chosen.name):
                query["resolution"] = int(match[1])  # or every resolution would be downloaded
            with contextlib.redirect_stderr(io.StringIO()):  # hides its progress bar
                api.get(template, **query)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{flag}: {template} is neither in TEMPLATEFLOW_HOME nor reachable "
            f"({type(error).__name__}). Where there is a network, set TEMPLATEFLOW_HOME and run: "
            f"python -c {command}. Or use --output-spaces {BUILT_IN}, which is built in."
        ) from None
    if chosen.name.endswith(".nii.gz"):
        read_volume(chosen)  # an interrupted download leaves a truncated file
    return Path(chosen)
