"""Transforms of 4×4×4 tiles of several images, for BATCH tiles at once.

A batch is (P, 64, BATCH): images, voxels or frequencies, tiles. Loops over the tiles vectorise.
"""

import numpy as np
from numpy import float32 as f32
from scipy import fft

from .compilation import device

SIDE, BATCH = 4, 64
DCT = np.ascontiguousarray(fft.dct(np.eye(SIDE), axis=0, norm="ortho"), f32)
_JACOBI_SWEEPS = 3


@device
def transform(batch: np.ndarray, matrix: np.ndarray) -> None:
    """Apply a (4, 4) matrix along each axis of every tile."""
    for p in range(len(batch)):
        for stride in (1, SIDE, SIDE * SIDE):
            for line in range(SIDE * SIDE):
                first = line // stride * stride * SIDE + line % stride
                _transform_line(batch[p], first, stride, matrix)


@device
def _transform_line(tiles: np.ndarray, first: int, stride: int, matrix: np.ndarray) -> None:
    (m00, m01, m02, m03), (m10, m11, m12, m13) = _four(matrix[0]), _four(matrix[1])
    (m20, m21, m22, m23), (m30, m31, m32, m33) = _four(matrix[2]), _four(matrix[3])
    r0, r1 = tiles[first], tiles[first + stride]
    r2, r3 = tiles[first + 2 * stride], tiles[first + 3 * stride]
    for n in range(BATCH):
        a, b, c, d = r0[n], r1[n], r2[n], r3[n]
        r0[n] = m00 * a + m01 * b + m02 * c + m03 * d
        r1[n] = m10 * a + m11 * b + m12 * c + m13 * d
        r2[n] = m20 * a + m21 * b + m22 * c + m23 * d
        r3[n] = m30 * a + m31 * b + m32 * c + m33 * d


@device
def _four(row: np.ndarray) -> tuple[f32, f32, f32, f32]:
    return row[0], row[1], row[2], row[3]


@device
def _turn(first: np.ndarray, second: np.ndarray, cosine: np.ndarray, sine: np.ndarray) -> None:
    for n in range(BATCH):
        a, b = first[n], second[n]
        first[n], second[n] = cosine[n] * a - sine[n] * b, sine[n] * a + cosine[n] * b


@device
def principal_axes(axes: np.ndarray, batch: np.ndarray, work: np.ndarray) -> None:
    """Write the (P, P, BATCH) eigenvectors, as rows, of each tile's covariance between images.

    ``batch`` holds frequencies, of which the mean is left out. ``work`` is (P + 1, P + 1, BATCH).
    """
    count = len(batch)
    covariance, cosine, sine = work, work[count, 0], work[0, count]
    for p in range(count):
        for q in range(count):
            for n in range(BATCH):
                covariance[p, q, n], axes[p, q, n] = 0, p == q
        for q in range(p + 1):
            for k in range(1, SIDE**3):
                for n in range(BATCH):
                    covariance[p, q, n] += batch[p, k, n] * batch[q, k, n]
            for n in range(BATCH):
                covariance[q, p, n] = covariance[p, q, n]
    for _ in range(_JACOBI_SWEEPS):
        for p in range(count):
            for q in range(p):
                for n in range(BATCH):
                    off, gap = (
                        f32(2) * covariance[p, q, n],
                        covariance[q, q, n] - covariance[p, p, n],
                    )
                    length = np.sqrt(gap * gap + off * off) + f32(1e-6)
                    tangent = off / (gap + (length if gap >= 0 else -length))
                    cosine[n] = f32(1) / np.sqrt(f32(1) + tangent * tangent)
                    sine[n] = tangent * cosine[n]
                for k in range(count):
                    _turn(covariance[p, k], covariance[q, k], cosine, sine)
                    _turn(axes[p, k], axes[q, k], cosine, sine)
                for k in range(count):
                    _turn(covariance[k, p], covariance[k, q], cosine, sine)


@device
def gather(batch: np.ndarray, volume: np.ndarray, origins: np.ndarray) -> None:
    """Copy the tiles at (N, 3) ``origins`` from a (Z, Y, P, X) array, repeating its border."""
    depth, height, count, width = volume.shape
    for line in range(SIDE * SIDE):
        for n in range(len(origins)):
            z = min(max(origins[n, 0] + line // SIDE, 0), depth - 1)
            y = min(max(origins[n, 1] + line % SIDE, 0), height - 1)
            for step in range(SIDE):
                x = np.uint64(min(max(origins[n, 2] + step, 0), width - 1))
                for p in range(count):
                    batch[p, line * SIDE + step, n] = volume[z, y, p, x]


@device
def scatter(volume: np.ndarray, batch: np.ndarray, origins: np.ndarray) -> None:
    """Add the tiles to a (Z, Y, P, X) array, dropping what lies beyond it."""
    depth, height, count, width = volume.shape
    for line in range(SIDE * SIDE):
        for n in range(len(origins)):
            z, y = origins[n, 0] + line // SIDE, origins[n, 1] + line % SIDE
            for step in range(SIDE):
                x = origins[n, 2] + step
                if 0 <= z < depth and 0 <= y < height and 0 <= x < width:
                    for p in range(count):
                        volume[z, y, p, x] += batch[p, line * SIDE + step, n]
