"""Write toy scans as a Siemens scanner would, with pydicom alone."""

import copy
import re
import struct

import numpy as np
import pydicom
from pydicom import uid

from tests import toy

FLASH = {"tSequenceFileName": r'""%SiemensSeq%\gre""'}


def csa(**tags):
    """Return a CSA2 header with one item for each tag."""
    blob = b"SV10\4\3\2\1" + struct.pack("<2I", len(tags), 77)
    for name, value in tags.items():
        text = str(value).encode("latin-1") + b"\0"
        if isinstance(value, int):
            kind = b"IS"
        elif len(text) > 64:  # the most that LO holds
            kind = b"UN"
        else:
            kind = b"LO"
        blob += struct.pack("<64si4s3i", name.encode(), 1, kind, 0, 1, 77)
        blob += struct.pack("<4i", len(text), len(text), 77, len(text))
        blob += text + b"\0" * (-len(text) % 4)
    return blob


def phoenix(
    settings, text="### ASCCONV BEGIN ###\nalTR.__attribute__.size = 128\n### ASCCONV END ###"
):
    """Return the text of a protocol with these settings in place of its own."""
    for key in settings:
        text = re.sub(rf"^{re.escape(key)}\s*=.*\n", "", text, flags=re.MULTILINE)
    lines = "".join(f"{key}\t = \t{value}\n" for key, value in settings.items())
    return text.replace("### ASCCONV END", f"{lines}### ASCCONV END")


def bare_header():
    header = pydicom.Dataset()
    header.file_meta = pydicom.dataset.FileMetaDataset()
    header.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    header.SOPClassUID = uid.MRImageStorage
    header.Modality = "MR"
    header.Manufacturer = "SIEMENS"
    header.MagneticFieldStrength = 3
    header.StudyInstanceUID = "1.2.3"
    header.StudyDate = "20200102"
    header.StudyTime = "100000"
    header.SamplesPerPixel = 1
    header.PhotometricInterpretation = "MONOCHROME2"
    header.BitsAllocated = 16
    header.PixelRepresentation = 0
    header.add_new(0x00290010, "LO", "SIEMENS CSA HEADER")
    return header


class Scanner:
    """Each scan is the next series of one session. Files get shuffled names in nested folders."""

    def __init__(self, folder, header=None, protocol=None):
        self.folder = folder
        self.text = protocol
        self.header = header or bare_header()
        self.header.PatientName = "Quimby^Zelda"
        self.header.PatientID = "ZQ4711"
        self.header.PatientBirthDate = "19710203"
        self.header.ImageComments = "Zelda Quimby"
        self.header.BitsStored = 16
        self.header.HighBit = 15
        self.files = {}
        self.rng = np.random.default_rng(0)

    def scan(self, name, volumes, protocol=FLASH, coil="HE1-4", affine=toy.AFFINE, **fields):
        """Write (X, Y, Z) volumes. A field that is a tuple has one value for each volume."""
        number = len(self.files) + 1
        self.files[number] = []
        header = copy.deepcopy(self.header)
        depth = volumes[0].shape[2]
        echoes = tuple(range(1, len(volumes) + 1))
        planned = {"lContrasts": len(volumes), "sSliceArray.lSize": 1, "sKSpace.ucDimension": 4}
        planned |= {"sKSpace.lImagesPerSlab": depth, **protocol}
        text = phoenix(planned, self.text) if self.text else phoenix(planned)
        header.add_new(0x00291010, "OB", csa(ImaCoilString=coil, PhaseEncodingDirectionPositive=1))
        header.add_new(0x00291020, "OB", csa(MrPhoenixProtocol=text))
        lps = np.diag([-1, -1, 1, 1]) @ affine
        sizes = np.linalg.norm(affine[:3, :3], axis=0)
        fields = {
            "SeriesNumber": number, "SeriesInstanceUID": f"1.2.3.{number}", "ProtocolName": name,
            "SeriesDescription": name, "AcquisitionTime": f"10{number:02}00", "EchoNumbers": echoes,
            "ImageType": ["ORIGINAL", "PRIMARY", "M", "ND"], "ScanningSequence": "GR",
            "SequenceVariant": "SP", "SequenceName": f"fl3d{len(volumes)}", "AcquisitionNumber": 1,
            "MRAcquisitionType": "3D", "InPlanePhaseEncodingDirection": "ROW", "EchoTime": 2.5,
            "RepetitionTime": 25, "FlipAngle": 6, "SliceThickness": f"{sizes[2]:.5f}",
            "SpacingBetweenSlices": f"{sizes[2]:.5f}",
            "PixelSpacing": [f"{size:.5f}" for size in sizes[1::-1]],
            "ImageOrientationPatient": [f"{x:.8f}" for x in (lps[:3, :2] / sizes[:2]).T.flat],
            "Columns": volumes[0].shape[0], "Rows": volumes[0].shape[1],
        } | fields  # fmt: skip
        for k, volume in enumerate(volumes):
            for key, value in fields.items():
                setattr(header, key, value[k] if isinstance(value, tuple) else value)
            for z in range(depth):
                header.InstanceNumber = instance = k * depth + z + 1
                header.SOPInstanceUID = f"1.2.3.{number}.{instance}"
                header.ImagePositionPatient = [f"{x:.5f}" for x in (lps @ (0, 0, z, 1))[:3]]
                header.add_new(0x7FE00010, "OW", np.rint(volume[..., z].T).astype("<u2").tobytes())
                path = self.folder / f"{self.rng.integers(3)}" / f"IM{self.rng.integers(2**60)}"
                path.parent.mkdir(parents=True, exist_ok=True)
                header.save_as(path, enforce_file_format=True)
                self.files[number].append(path)
        return self.files[number]

    def echoes(self, name, volumes, flip=6, mt=False, protocol=FLASH, **fields):
        times = tuple(round(1000 * toy.SPACING * k, 3) for k in range(1, len(volumes) + 1))
        if mt:
            protocol = protocol | {"sPrepPulses.ucMTC": "0x1"}
        return self.scan(name, volumes, protocol, EchoTime=times, FlipAngle=flip, **fields)

    def noise(self, count, depth=4):
        return list(self.rng.integers(100, 1000, (count, 6, 8, depth)))
