import pytest

from tests.importing.running import Folder
from tests.importing.scanner import Scanner


@pytest.fixture
def scanner(tmp_path):
    return Scanner(tmp_path / "dicom")


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path / "nifti")
