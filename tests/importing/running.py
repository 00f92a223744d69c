"""Run the import in this process, and read what it wrote."""

import contextlib
import io
import json
import os
import subprocess
import sys
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path

import dcm2niix
import nibabel as nib
import numpy as np

from bids_jtvmpm.cli import import_scans
from tests import toy


@dataclass
class Import:
    code: int
    text: str
    root: Path

    def names(self, pattern=""):
        assert self.code == 0, self.text
        paths = (path for path in self.root.rglob("*.nii.gz") if fnmatch(path.name, f"*{pattern}*"))
        return sorted(path.name.removesuffix(".nii.gz").removeprefix("sub-01_") for path in paths)

    def path(self, name):
        assert self.code == 0, self.text
        (path,) = self.root.rglob(f"sub-01_{name}.nii.gz")
        return path

    def sidecar(self, name):
        return json.loads(toy.sidecar_of(self.path(name)).read_text())

    def image(self, name):
        return nib.as_closest_canonical(nib.load(self.path(name))).get_fdata()

    def row(self, number):
        (row,) = (line for line in self.text.splitlines() if line.startswith(f"{number} "))
        return row

    def assert_refused(self, *words, code=65):
        assert self.code == code, self.text
        for word in words:
            assert word in self.text

    def assert_valid(self):
        assert self.code == 0, self.text
        scripts = Path(sys.executable).parent
        env = os.environ | {"DENO_NO_UPDATE_CHECK": "1", "PATH": f"{scripts}:{os.environ['PATH']}"}
        command = [scripts / "bids-validator-deno", self.root, "--json"]
        report = json.loads(subprocess.run(command, env=env, capture_output=True).stdout)
        assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []


def imported(source, *options, root=None, rules=None):
    root = root or source.parent / "raw"
    text = io.StringIO()
    if rules is not None:
        (root / "code").mkdir(parents=True, exist_ok=True)
        (root / "code" / "import-rules.json").write_text(json.dumps(rules))
    with contextlib.redirect_stdout(text), contextlib.redirect_stderr(text):
        code = import_scans([str(source), str(root), *map(str, options)])
    return Import(code, text.getvalue(), root)


def converted(source, folder):
    """Return a folder with what a user gets from dcm2niix."""
    folder.mkdir()
    options = "-g", "i", "-z", "y", "-f", "%p_%s", "-o", folder, source
    subprocess.run([dcm2niix.bin, *options], capture_output=True)
    return folder


class Folder:
    """Series as dcm2niix names and describes them, without the DICOM."""

    def __init__(self, path):
        self.path = path
        self.count = 0
        self.rng = np.random.default_rng(0)

    def add(self, name, echoes=3, flip=6, voxel=2, data=None, tag="", same=False, **fields):
        """Write the next series, or with ``same`` more files under the last series' number."""
        if not same:
            self.count += 1
        for echo in range(1, echoes + 1):
            sidecar = {
                "Manufacturer": "Siemens", "SeriesNumber": self.count, "SeriesDescription": name,
                "ProtocolName": name, "ScanningSequence": "GR", "SequenceVariant": "SP",
                "SequenceName": "fl3d3", "PulseSequenceDetails": "%SiemensSeq%\\gre",
                "ImageType": ["ORIGINAL", "PRIMARY", "M", "ND"], "MRAcquisitionType": "3D",
                "EchoNumber": echo, "EchoTime": 0.0025 * echo, "RepetitionTime": 0.025,
                "FlipAngle": flip, "AcquisitionTime": f"10:{self.count:02}:00.0",
                "ReceiveCoilActiveElements": "HE1-4", "MagneticFieldStrength": 3,
            } | fields  # fmt: skip
            values = self.rng.integers(100, 1000, (6, 8, 4)) if data is None else data
            path = self.path / f"v1.0_{self.count}_e{echo}{tag}.nii"
            toy.save(path, values, None, np.diag([voxel, voxel, voxel, 1.0]))
            known = {key: value for key, value in sidecar.items() if value is not None}
            path.with_suffix(".json").write_text(json.dumps(known))
        return self

    def mpm(self, **fields):
        self.add("pdw", **fields).add("t1w", flip=21, **fields)
        return self.add("mtw", MTState=True, **fields)
