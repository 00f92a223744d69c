"""Unpack the ZIP and TAR archives in which scanners and image archives export."""

import shutil
import tarfile
import tempfile
import zipfile
from pathlib import Path

from ...errors import Exit, InputError, is_disk_error

_ENDINGS = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz")


def is_archive(path: Path) -> bool:
    """Tell whether a file is named like an archive that we can unpack."""
    return path.name.lower().endswith(_ENDINGS) and path.is_file()


def _check_room(path: Path, size: int, folder: Path) -> None:
    if size > shutil.disk_usage(folder).free:
        raise InputError(
            f"{path}: holds {size / 1e9:.1f} GB, more than {folder.parent} has room for. Set "
            "TMPDIR to a folder with room.",
            code=Exit.CANNOT_WRITE,
        )


def unpacked(path: Path, scratch: Path) -> Path:
    """Return a new folder within ``scratch`` that has an archive's name and its plain files."""
    folder = Path(tempfile.mkdtemp(dir=scratch), path.name)
    folder.mkdir()
    try:
        if path.name.lower().endswith(".zip"):
            with zipfile.ZipFile(path) as zipped:
                _check_room(path, sum(member.file_size for member in zipped.infolist()), folder)
                zipped.extractall(folder)  # which keeps every name within the folder
        else:
            with tarfile.open(path) as tar:
                members = [member for member in tar if member.isfile() or member.islnk()]
                _check_room(path, sum(member.size for member in members), folder)
                tar.extractall(folder, members, filter="data")
    except InputError:
        raise
    except Exception as error:  # each compression has errors of its own
        if is_disk_error(error) and getattr(error, "filename", None) != str(path):
            raise
        raise InputError(
            f"{path}: cannot be unpacked ({error}). Copy it again, or unpack it yourself."
        ) from None
    return folder


def as_folder(source: Path, scratch: Path) -> Path:
    """Return a folder itself, or the content of an archive. Refuse anything else."""
    if is_archive(source):
        return unpacked(source, scratch)
    if source.is_dir():
        return source
    if source.exists():
        raise InputError(
            f"{source}: is neither a folder nor a ZIP or TAR archive. Unpack it, or give the "
            "folder that holds it.",
            code=Exit.NO_INPUT,
        )
    raise InputError(
        f"{source}: no such folder. Check the path, and mount it in a container.",
        code=Exit.NO_INPUT,
    )
