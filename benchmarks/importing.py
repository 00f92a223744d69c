"""Time the import of a DICOM session against dcm2niix alone, on the same files."""

import argparse
import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dcm2niix
import numpy as np
import pydicom

from bids_jtvmpm.importing.siemens import csareader

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.importing.scanner import Scanner

IMPORT = "import sys; from bids_jtvmpm.cli import import_scans; sys.exit(import_scans())"


def write_session(template, folder, matrix):
    """Write 24 echoes of 250 slices, a noisy disc each, under the header of a real file."""
    header = pydicom.dcmread(template)
    protocol = csareader.get_csa_header(header, "series")["tags"]["MrPhoenixProtocol"]["items"][0]
    scanner = Scanner(folder, header, protocol)
    disc = np.hypot(*np.indices((matrix, matrix)) - matrix / 2) < 0.4 * matrix
    volume = scanner.rng.integers(60, size=(matrix, matrix, 250)) + 500 * disc[..., None]
    for name, flip in (("pdw", 6), ("t1w", 21), ("mtw", 6)):
        scanner.echoes(name, [volume] * 8, flip, mt=name == "mtw", protocol={})


def seconds(command, output):
    """Return the time on the clock and that of all processors."""
    shutil.rmtree(output, ignore_errors=True)
    output.mkdir()
    before, start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - start, sum(
        resource.getrusage(resource.RUSAGE_CHILDREN)[:2]
    ) - before


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("template", type=Path, help="a classic Siemens DICOM file")
    parser.add_argument("--matrix", type=int, default=256)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        source, output = Path(scratch, "dicom"), Path(scratch, "output")
        write_session(args.template, source, args.matrix)
        commands = {
            "import": [sys.executable, "-c", IMPORT, source, output],
            "dcm2niix": [dcm2niix.bin, "-g", "i", "-z", "n", "-o", output, source],
            "dcm2niix -1 -z i": [dcm2niix.bin, "-g", "i", "-1", "-z", "i", "-o", output, source],
        }
        rounds = [[seconds(one, output) for one in commands.values()] for _ in range(args.repeats)]
    best = np.min(rounds, axis=0)
    for name, times in zip(commands, best, strict=True):
        figures = {"clock, CPU (s)": times.round(1), "import / this": (best[0] / times).round(2)}
        print(name, json.dumps({key: value.tolist() for key, value in figures.items()}))


if __name__ == "__main__":
    main()
