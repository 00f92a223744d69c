"""What the sidecars of all stages have in common."""

from pathlib import Path

from ..bids.json_files import JsonObject
from ..version import __version__
from .folder import APP
from .migrations import FORMAT_VERSION


def basic_sidecar(description: str, **fields: object) -> JsonObject:
    """Return what every sidecar has."""
    return {
        "Description": description,
        **fields,
        "GeneratedBy": [{"Name": APP, "Version": __version__}],
        "FormatVersion": FORMAT_VERSION,
    }


def own_uri(path: Path) -> str:
    """Return the BIDS URI of a path within the output folder."""
    return f"bids::{path.as_posix()}"


def correction(applied: object, detail: str, **values: object) -> JsonObject:
    """Return an entry of ``Corrections``: whether it ran, and how or why not."""
    return {"Applied": bool(applied), "Detail": detail, **values}
