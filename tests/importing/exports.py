"""Exports on which converters go wrong. Each shows the toy head, and fills a given folder."""

import copy

import numpy as np
import pydicom

from tests import toy
from tests.importing.scanner import FLASH, Scanner

PHILIPS = {"Manufacturer": "Philips", "MagnetizationTransfer": "NONE", "SequenceName": "T1FFE"}


def echoes(flip, gain=1.0):
    """Return three echoes with R1 = 1/s and R2* = 20/s, which brighten along the first axis."""
    angle, decay = np.deg2rad(flip), np.exp(-0.025)
    steady = gain * 2e4 * np.sin(angle) * (1 - decay) / (1 - np.cos(angle) * decay)
    coil = np.linspace(0.7, 1.3, len(toy.HEAD))[:, None, None]
    clean = [steady * coil * toy.HEAD * np.exp(-20 * toy.SPACING * k) for k in (1, 2, 3)]
    noise = np.random.default_rng(flip).normal(0, 4, (2, 3, *toy.HEAD.shape))
    return list(np.hypot(clean + noise[0], noise[1]))


def vfa(folder, gain=1.0, **fields):
    """Return the files of two flip angles."""
    scanner = Scanner(folder)
    return [scanner.echoes(f"a{flip}", echoes(flip, gain), flip, **fields) for flip in (6, 21)]


def rewrite(files, change):
    for index, path in enumerate(files):
        header = pydicom.dcmread(path)
        change(header, index)
        header.save_as(path)


def store(header, scale):
    header.PixelData = np.rint(header.pixel_array * scale).astype("<u2").tobytes()


def slope_per_slice(folder):
    def change(header, index):
        header.RescaleSlope, header.RescaleIntercept = (0.125, 0.25, 0.5)[index % 3], 0
        store(header, 1 / header.RescaleSlope)

    for files in vfa(folder):
        rewrite(files, change)


def philips_per_slice(folder):
    def change(header, index):
        scale, display = 2 + index % 5, 1 + header.FlipAngle / 20
        header.RescaleSlope, header.RescaleIntercept = round(display / scale, 6), 0
        header.private_block(0x2005, "Philips MR Imaging DD 001", True).add_new(0x0E, "FL", scale)
        store(header, scale)

    for files in vfa(folder, **PHILIPS):
        rewrite(files, change)


def _item(**fields):
    item = pydicom.Dataset()
    item.update(fields)
    return item


def as_enhanced(files, stack_of=lambda header: 1):
    """Replace classic files by one enhanced file."""
    slices = [pydicom.dcmread(path) for path in files]
    merged, groups = copy.deepcopy(slices[0]), []
    for header, path in zip(slices, files, strict=True):
        path.unlink()
        place = (header.InstanceNumber - 1) % toy.HEAD.shape[2] + 1
        content = _item(StackID=str(stack_of(header)), InStackPositionNumber=place)
        content.DimensionIndexValues = [stack_of(header), place, header.EchoNumbers]
        group = _item(FrameContentSequence=[content])
        group.MREchoSequence = [_item(EffectiveEchoTime=header.EchoTime)]
        for name, keys in {
            "PlanePosition": ["ImagePositionPatient"],
            "PlaneOrientation": ["ImageOrientationPatient"],
            "PixelMeasures": ["PixelSpacing", "SliceThickness"],
            "PixelValueTransformation": ["RescaleSlope", "RescaleIntercept"],
        }.items():
            own = {key: header[key].value for key in keys if key in header}
            setattr(group, f"{name}Sequence", [_item(**own)])
            for key in own:
                merged.pop(key, None)
        if 0x2005100E in header:
            private = _item(EchoNumbers=header.EchoNumbers)
            private.update({tag: header[tag] for tag in (0x20050010, 0x2005100E)})
            group.add_new(0x20050014, "LO", "Philips MR Imaging DD 005")
            group.add_new(0x2005140F, "SQ", [private])
        groups.append(group)
    for key in ("EchoTime", "EchoNumbers", 0x2005100E):
        merged.pop(key, None)
    merged.SOPClassUID = pydicom.uid.EnhancedMRImageStorage
    merged.NumberOfFrames, merged.PerFrameFunctionalGroupsSequence = len(slices), groups
    merged.PixelData = b"".join(header.PixelData for header in slices)
    merged.save_as(files[0], enforce_file_format=True)


def _by_series(folder):
    headers = [pydicom.dcmread(path) for path in folder.rglob("IM*")]
    headers.sort(key=lambda header: header.InstanceNumber)
    numbers = sorted({header.SeriesNumber for header in headers})
    return [[folder / h.filename for h in headers if h.SeriesNumber == k] for k in numbers]


def philips_per_frame(folder):
    philips_per_slice(folder)
    for files in _by_series(folder):
        as_enhanced(files)


def siemens_image_scale(folder):
    scanner = Scanner(folder)
    for flip, factor in ((6, 2.0), (21, 1.6)):
        protocol = FLASH | {"sCoilSelectMeas.dOverallImageScaleCorrectionFactor": factor}
        scanner.echoes(f"a{flip}", echoes(flip, factor), flip, protocol=protocol)


def beyond_bits_stored(folder):
    vfa(folder, 2.4, BitsStored=12, HighBit=11)


def overlay_in_high_bits(folder):
    def change(header, _):
        pixels = header.pixel_array.copy()
        pixels[::5] |= 1 << 13
        header.PixelData = pixels.tobytes()

    rewrite(vfa(folder, BitsStored=12, HighBit=11)[1], change)


def study_time_varies(folder):
    def change(header, index):
        header.StudyTime = f"10000{int(index % toy.HEAD.shape[2] > 5)}"

    rewrite(vfa(folder)[1], change)


def two_slabs(folder, enhanced=False):
    """The head twice in one series: the second lies 150 mm lower and 30 mm further back."""
    scanner = Scanner(folder)
    lower = toy.AFFINE + np.outer([0, -30, -150, 0], [0, 0, 0, 1])
    files = scanner.echoes("a", echoes(15)) + scanner.echoes("a", echoes(15, 0.5), affine=lower)

    def change(header, _):
        header.ImageComments, header.SeriesNumber = str(header.SeriesNumber), 1
        header.SeriesInstanceUID, header.AcquisitionTime = "1.2.3.1", "100100"

    rewrite(files, change)
    if enhanced:
        as_enhanced(files, lambda header: int(header.ImageComments))
    return lower


def real_and_imaginary(folder):
    scanner = Scanner(folder)
    for flip in (6, 21):
        for part, factor in (("R", np.cos(2.2)), ("I", np.sin(2.2))):
            volumes = [4096 + factor * echo for echo in echoes(flip)]
            scale = {"RescaleSlope": 1, "RescaleIntercept": -4096}
            scanner.echoes(f"a{flip}", volumes, flip, ImageType=["ORIGINAL", "", part], **scale)


def research_build(folder, name="sitedir/mfgre_v2"):
    def change(header, _):
        del header[0x00291010], header[0x00291020], header.SequenceName
        header.private_block(0x0019, "GEMS_ACQU_01", True).add_new(0x9C, "LO", name)

    fields = {"Manufacturer": "GE MEDICAL SYSTEMS", "ScanningSequence": "RM", "SequenceVariant": ""}
    rewrite(Scanner(folder).echoes("iron", echoes(15), **fields), change)


def real_world_values(folder):
    def change(header, _):
        gain = 1 + header.FlipAngle / 20
        header.RescaleSlope, header.RescaleIntercept = 1, 0
        mapping = _item(RealWorldValueSlope=1 / gain, RealWorldValueIntercept=0.0)
        header.RealWorldValueMappingSequence = [mapping]
        store(header, gain)

    for files in vfa(folder):
        rewrite(files, change)


def _lossless_jpeg(plane):
    """Code each pixel's difference from its neighbour, by codes of five bits for its length."""
    predicted = np.c_[np.r_[2**15, plane[:-1, 0]], plane[:, :-1]]
    bits = ""
    for step in (plane.astype(int) - predicted).ravel().tolist():
        length = abs(step).bit_length()
        rest = f"{step if step > 0 else step + 2**length - 1:0{length}b}" if 0 < length < 16 else ""
        bits += f"{length:05b}{rest}"
    bits += "1" * (-len(bits) % 8)
    data = int(bits, 2).to_bytes(len(bits) // 8).replace(b"\xff", b"\xff\0")
    frame = b"\xff\xc3\0\x0b\x10" + np.array(plane.shape, ">u2").tobytes() + b"\1\1\x11\0"
    codes = b"\xff\xc4\0\x24\0" + bytes([0] * 4 + [17] + [0] * 11) + bytes(range(17))
    return b"\xff\xd8" + frame + codes + b"\xff\xda\0\x08\1\1\0\1\0\0" + data + b"\xff\xd9"


def as_lossless_jpeg(header, _):
    plane = np.frombuffer(header.PixelData, "<u2").reshape(header.Rows, header.Columns)
    header.add_new("PixelData", "OB", pydicom.encaps.encapsulate([_lossless_jpeg(plane)]))
    header.file_meta.TransferSyntaxUID = pydicom.uid.JPEGLosslessSV1
