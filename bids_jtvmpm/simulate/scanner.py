"""Scan simulated heads with the paper's protocol, and write them as BIDS."""

from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

from ..derivatives.files import write_json, write_text
from ..derivatives.folder import cannot_write
from ..errors import Exit, InputError
from ..geometry.grid import Grid, transform_points
from ..physics.maps import make_maps
from ..physics.signal import Contrast, steady_state
from .head import CENTRE_MM, Head, positions

_FIELD_OF_VIEW_MM = (176.0, 216.0, 184.0)
_ECHO_SPACING = 0.0023
_GAIN = 150
_MEAN_GAIN = 1.4  # of the noise in white matter, if it is uneven
# By label: contrast, flip index, number of echoes.
_PROTOCOL = {
    "PDw": (Contrast(6, 0.025), 1, 8),
    "T1w": (Contrast(21, 0.025), 2, 8),
    "MTw": (Contrast(6, 0.025, mt=True), 1, 6),
}


class _Noise(NamedTuple):
    snr: float
    channels: int
    uneven: bool
    along_signal: float


def _grid(voxel: float, slab: float | None = None) -> Grid:
    extent = np.array([*_FIELD_OF_VIEW_MM[:2], slab or _FIELD_OF_VIEW_MM[2]])
    shape, affine = np.rint(extent / voxel).clip(1).astype(int), np.diag([voxel] * 3 + [1.0])
    affine[:3, 3] = CENTRE_MM + np.array([0, 0, 15 if slab else 0]) - voxel * (shape - 1) / 2
    return Grid(tuple(shape), affine)  # in the axis order of the files


def _transmit(points: np.ndarray) -> np.ndarray:
    return 1.14 - 0.4 * np.tanh(np.square((points - CENTRE_MM) / [95, 115, 105]).sum(1))


def _receive(points: np.ndarray) -> np.ndarray:
    return 0.8 + 0.4 * np.tanh(np.square((points - CENTRE_MM) / 95).sum(1)) + points[:, 2] / 1500


def _intercept(maps: dict[str, np.ndarray], b1: np.ndarray, contrast: Contrast) -> np.ndarray:
    saturation = contrast.mt * maps["MTsat"] / 100 * b1**2 * (1 - 0.4 * b1) / 0.6
    return _GAIN * steady_state(contrast, maps["PD"], maps["R1"], b1, saturation)


def _noise_gain(points: np.ndarray) -> np.ndarray:
    """Return the g-factor of parallel imaging, which peaks where the coils are least distinct."""
    return 1 + 0.7 * np.exp(-np.square((points - CENTRE_MM) / [60, 75, 70]).sum(1))


def _magnitude(
    signal: np.ndarray,
    sigma: Any,
    rng: np.random.Generator,
    channels: int = 1,
    along_signal: float = 1.0,
) -> np.ndarray:
    """Return the root sum of squares over channels, of which one is turned to hold the signal.

    That one has the noise ``sigma``, and ``along_signal`` times the variance of each other one.
    """
    real, imaginary = sigma * rng.standard_normal((2, len(signal)), np.float32)
    magnitude = np.hypot(signal + real, imaginary)
    if channels > 1:
        across = rng.chisquare(2 * channels - 2, len(signal)) / along_signal
        magnitude = np.hypot(magnitude, sigma * np.sqrt(across))
    return np.rint(magnitude).clip(0, 32767).astype(np.int16)


def _save(
    stem: Path, values: np.ndarray, grid: Grid, sidecar: dict[str, Any] | None = None
) -> None:
    stem.parent.mkdir(parents=True, exist_ok=True)
    values = values.astype({"f": np.float32, "b": np.uint8}.get(values.dtype.kind, values.dtype))
    image = nib.Nifti1Image(values.reshape(grid.shape), grid.affine)
    image.set_qform(grid.affine, "scanner")
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename(f"{stem}.nii.gz")
    if sidecar:
        write_json(Path(f"{stem}.json"), sidecar)


def _write_truth(folder: Path, head: Head, grid: Grid, snr: float) -> float:
    """Write the maps that a perfect scan would give, and return the σ for this SNR."""
    points = positions(grid)
    tissues, b1 = head.tissues(points), _transmit(points)
    maps, contrasts = head.maps(tissues), [contrast for contrast, _, _ in _PROTOCOL.values()]
    intercepts = [_intercept(maps, b1, contrast) for contrast in contrasts]
    # MTsat as the field defines it lies 1 to 2 % below the saturation that was simulated.
    measured = np.nan_to_num(make_maps(intercepts, contrasts, b1)["MTsat"])
    for name, values in (maps | {"MTsat": measured, "B1": b1}).items():
        _save(folder / name, values, grid)
    masks = {
        name: tissues[name] > (0.5 if name == "vein" else 0.9)
        for name in ("GM", "WM", "CSF", "lesion", "vein")
    }
    for name, mask in (
        masks | {"brain": np.sum([tissues[name] for name in masks], 0) > 0.5}
    ).items():
        _save(folder / f"mask-{name}", mask, grid)
    return float((intercepts[0] * _receive(points))[masks["WM"]].mean() / snr)


def _write_participant(
    root: Path,
    name: str,
    grid: Grid,
    noise: _Noise,
    runs: int,
    motion: bool,
    rng: np.random.Generator,
) -> None:
    head, coarse, points = Head(rng), _grid(4.0), positions(grid)
    truth = root / "derivatives" / "truth" / name
    sigma, motions = _write_truth(truth, head, grid, noise.snr), {}
    sigmas = sigma * _noise_gain(points) / _MEAN_GAIN if noise.uneven else sigma
    for label, (contrast, flip, echoes) in _PROTOCOL.items():
        to_head = np.eye(4)
        if motion and label != "PDw":
            to_head[:3, :3] = Rotation.from_rotvec(rng.uniform(-2, 2, 3), degrees=True).as_matrix()
            to_head[:3, 3] = rng.uniform(-2, 2, 3)
        motions[label], in_head = to_head.tolist(), transform_points(to_head, points)
        maps = head.maps(head.tissues(in_head))
        intercept = _intercept(maps, _transmit(in_head), contrast) * _receive(points)
        for run, echo in np.ndindex(runs, echoes):
            time = round((echo + 1) * _ECHO_SPACING, 6)
            entities = f"acq-{label}{f'_run-{run + 1}' * (runs > 1)}_echo-{echo + 1}_flip-{flip}"
            stem = (
                root / name / "anat" / f"{name}_{entities}_mt-{'on' if contrast.mt else 'off'}_MPM"
            )
            sidecar = {
                "EchoTime": time,
                "FlipAngle": contrast.flip_angle,
                "MTState": contrast.mt,
                "RepetitionTimeExcitation": contrast.repetition_time,
                "MagneticFieldStrength": 3,
            }
            signal = intercept * np.exp(-time * maps["R2star"])
            magnitude = _magnitude(signal, sigmas, rng, noise.channels, noise.along_signal)
            _save(stem, magnitude, grid, sidecar)
        if motion:  # the coil stays put, so each position needs its own calibration
            density = (
                10 * head.maps(head.tissues(transform_points(to_head, positions(coarse))))["PD"]
            )
            for coil, gain in (("head", _receive(positions(coarse))), ("body", 1.0)):
                _save(
                    root / name / "fmap" / f"{name}_acq-{coil}{label}_RB1COR",
                    _magnitude(density * gain, 6, rng),
                    coarse,
                )
    _save(
        root / name / "fmap" / f"{name}_TB1map",
        100 * _transmit(positions(coarse)),
        coarse,
        {"Units": "percent"},
    )
    channels = 1 + (noise.channels - 1) / noise.along_signal  # the effective number
    write_json(
        truth / "truth.json", {"sigma": sigma, "channels": channels, "scanner_to_head": motions}
    )


def write_dataset(
    output_dir: Path,
    *,
    voxel: float,
    snr: float,
    participants: int,
    runs: int,
    motion: bool,
    slab: float | None,
    seed: int,
    channels: int = 1,
    uneven: bool = False,
    along_signal: float = 1.0,
) -> None:
    """Write the dataset, with each participant's true maps in ``derivatives/truth``."""
    if not (
        0.5 <= voxel <= 8
        and 1 <= snr <= 1e4
        and min(participants, runs, seed + 1) > 0
        and 1 <= channels <= 128
        and 1 <= along_signal <= 100
        and (slab is None or 0 < slab <= 300)
    ):
        raise InputError(
            "--voxel runs from 0.5 to 8, --snr from 1 to 10000, --channels from 1 to "
            "128, --along-signal from 1 to 100, and --slab up to 300; "
            "--participants and --runs start at 1, and --seed at 0.",
            code=Exit.USAGE,
        )
    try:
        if output_dir.exists() and any(output_dir.iterdir()):
            raise InputError(
                f"{output_dir}: is not empty. Choose a new folder.", code=Exit.CANNOT_WRITE
            )
        description = {"Name": "Simulated MPM", "BIDSVersion": "1.10.1", "DatasetType": "raw"}
        write_json(output_dir / "dataset_description.json", description)
        write_text(
            output_dir / "README",
            "Simulated by bids-jtvmpm. The true maps are in derivatives/truth.\n",
        )
        for number in range(1, participants + 1):
            rng = np.random.default_rng([seed, number])
            _write_participant(
                output_dir,
                f"sub-{number:02}",
                _grid(voxel, slab),
                _Noise(snr, channels, uneven, along_signal),
                runs,
                motion,
                rng,
            )
    except OSError as error:
        raise cannot_write(output_dir, error) from None
