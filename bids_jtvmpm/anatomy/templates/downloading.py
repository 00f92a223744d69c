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
    return path.is_file() and path.stat().st_size > 0


def fetch(flag: str, template: str, **query: Any) -> Path | None:
    """Return the finest TemplateFlow file that fits the query, downloading it if need be.

    An atlas sets no output grid, so for it any resolution that is at hand serves.
    """
    query = {"extension": ".nii.gz", **query}
    call = ", ".join([repr(template), *(f"{k}={v!r}" for k, v in query.items() if v is not None)])
    command = shlex.quote(f"from templateflow import api; api.get({call})".replace("'", '"'))
    try:
        from templateflow import api  # its import writes to its home

        files = sorted(api.ls(template, **query))
        if not files:
            return None
        if len({re.sub(r"_res-[^_]+", "", path.name) for path in files}) > 1:
            raise InputError(
                f"{flag}: TemplateFlow has several of these ({files[0].name}, {files[-1].name}). "
                "Add :cohort-X or :desc-X to choose one."
            )
        if flag == "--atlas":
            files.sort(key=lambda path: not _is_cached(path))
        if not _is_cached(files[0]):
            if match := re.search(r"_res-(\d+)", files[0].name):
                query["resolution"] = int(match[1])
            with contextlib.redirect_stderr(io.StringIO()):
                api.get(template, **query)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{flag}: {template} is neither in TEMPLATEFLOW_HOME nor reachable "
            f"({type(error).__name__}). Where there is a network, set TEMPLATEFLOW_HOME and run: "
            f"python -c {command}. Or use --output-spaces {BUILT_IN}, which is built in."
        ) from None
    if files[0].name.endswith(".nii.gz"):
        read_volume(files[0])  # an interrupted download leaves a truncated file
    return Path(files[0])
