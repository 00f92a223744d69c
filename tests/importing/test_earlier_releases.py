"""Whatever a release imported is still imported. The releases themselves run, from git."""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from tests.importing import exports
from tests.importing.running import Folder, converted, imported
from tests.test_promises import unpack

RELEASES = {"0.2.0": "b34a480", "0.3.0": "133543c"}
SEQUENCES = ("mfgre_v2", "myfl3d", "xspgr", "sitemtflash", "wipffe", "qswi", "efgre3d", "unknown")
IMPORT_ALL = """
import json, sys
from bids_jtvmpm.cli import import_scans
codes = [import_scans([source, f"{sys.argv[1]}/{k}"]) for k, source in enumerate(sys.argv[2:])]
open(f"{sys.argv[1]}.json", "w").write(json.dumps(codes))
"""


def all_exports(folder):
    builders = exports.vfa, exports.research_build, exports.slope_per_slice
    builders += exports.siemens_image_scale, exports.overlay_in_high_bits, exports.philips_per_slice
    for build in builders:
        build(folder / build.__name__)
        yield folder / build.__name__
    yield converted(folder / "vfa", folder / "converted")
    for name in SEQUENCES:
        fields = {"ScanningSequence": "RM", "SequenceVariant": None, "PulseSequenceDetails": None}
        yield Folder(folder / name).add("scan", SequenceName=name, **fields).path
    for release in RELEASES:
        yield from unpack(release, folder / release).glob("export")
    if data := os.environ.get("JTVMPM_TEST_DATA"):
        yield Path(data) / "dicom-megre"
        yield converted(Path(data) / "dicom-megre", folder / "real")
        calibration = folder / "hmri"
        calibration.mkdir()
        for series in (Path(data) / "hmri-export").iterdir():
            if any(series.glob("*.nii*")):
                (calibration / series.name).symlink_to(series)
        yield calibration


def images(root):
    return sorted(path.name for path in root.rglob("*.nii.gz"))


@pytest.mark.slow
def test_what_a_release_imported_is_still_imported(tmp_path):
    sources = list(all_exports(tmp_path))
    today = [imported(source, root=tmp_path / f"today/{k}") for k, source in enumerate(sources)]
    for release, commit in RELEASES.items():
        command = ["git", "archive", commit, "bids_jtvmpm"]
        archive = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
        if archive.returncode:
            pytest.skip(f"the history of release {release} is not here")
        code, made = tmp_path / f"code-{release}", tmp_path / f"by-{release}"
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(code, filter="data")
        subprocess.run([sys.executable, "-c", IMPORT_ALL, made, *sources], cwd=code, check=True)
        codes = json.loads(Path(f"{made}.json").read_text())
        assert codes.count(0) > len(sources) / 2
        for k, source in enumerate(sources):
            if codes[k] == 0:
                assert images(today[k].root) == images(made / str(k)), (release, source)
