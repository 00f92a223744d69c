"""The noise level σ of a series."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..solver.estatics import fit_estatics
from ..solver.problem import Series
from ..space.volume import foreground

_SAMPLES = 200_000
_BINS = 1024
_MAD_TO_SD = 1.4826
_MIN_AIR = 0.05
_DARK = 1.8  # times σ, below which lie 80 % of air and hardly any tissue
_FLOOR = 1e-4  # of the signal, so that noise-free data still give a finite fit
# The mixture is trusted within these multiples of the estimate from the tissue. Residuals cannot
# be smaller than the noise; far larger ones mean that the scanner suppressed the background.
_TRUSTED = {"fit residuals": (0.6, 1.13), "spatial residuals": (0.3, 1.3)}


@dataclass(frozen=True, eq=False)
class Mixture:
    """Air (Rice with no signal) and tissue (Rice), with the histogram they were fitted to."""

    air_share: float
    sigma: float
    tissue_level: float
    tissue_spread: float
    centres: np.ndarray
    counts: np.ndarray

    def densities(self, values: np.ndarray) -> np.ndarray:
        """Return the (2, N) weighted densities of air and tissue."""
        air = self.air_share * _rice(values, 0.0, self.sigma)
        return np.stack(
            [air, (1 - self.air_share) * _rice(values, self.tissue_level, self.tissue_spread)]
        )


@dataclass(frozen=True)
class Noise:
    """σ in the unit of the images, and where it comes from."""

    sigma: float
    source: str
    mixture: Mixture


def _rice(x: np.ndarray, level: float, sigma: float) -> np.ndarray:
    x, level = x / sigma, level / sigma
    return x / sigma * np.exp(-((x - level) ** 2) / 2) * special.i0e(x * level)


def _thinned(image: np.ndarray) -> np.ndarray:
    """Return a seeded sample of flat indices; a regular stride could align with the grid."""
    if image.size <= _SAMPLES:
        return np.arange(image.size)
    return np.sort(np.random.default_rng(0).integers(image.size, size=_SAMPLES))


def fit_mixture(echo: np.ndarray) -> Mixture:
    """Fit the two-class Rice mixture to the positive voxels.

    Bone joins the air and raises its σ by up to a half, so σ is then refitted to the darkest
    voxels alone.
    """
    values = echo.ravel()[_thinned(echo)].astype(float)
    values = values[values > 0] if (values > 0).any() else echo[echo > 0].astype(float)
    mixture = _expectation_maximisation(np.minimum(values, np.percentile(values, 99.5)))
    x, sigma = mixture.centres, mixture.sigma
    for _ in range(100):
        dark = int(np.searchsorted(x, _DARK * sigma))
        if not 1 < dark < len(x) or sigma > 2 * mixture.sigma:
            break
        # x²/2 is exponential with mean σ²; add back what cutting it off has removed.
        cut = ((x[dark - 1] + x[dark]) / 2) ** 2 / 2
        seen = np.average(x[:dark] ** 2 / 2, weights=mixture.counts[:dark])
        sigma = float(np.sqrt(seen + cut / np.expm1(min(cut / sigma**2, 50))))
    return dataclasses.replace(mixture, sigma=sigma)


def _expectation_maximisation(values: np.ndarray) -> Mixture:
    # Each bin stands at the mean of its values, which is exact for integer data.
    bins = (np.sqrt(values / values.max()) * _BINS).astype(int)
    counts, sums = np.bincount(bins), np.bincount(bins, values)
    x, counts = sums[counts > 0] / counts[counts > 0], counts[counts > 0]
    floor = _FLOOR * values.mean()
    dim, bright = np.percentile(values, [20, 90])
    mixture = Mixture(0.5, dim, bright, values.std() + floor, x, counts)
    for _ in range(200):
        density = mixture.densities(x) + np.array([[1e-300], [1e-200]])  # outliers go to tissue
        air, tissue = counts * density / density.sum(0) + 1e-12
        z = x * mixture.tissue_level / mixture.tissue_spread**2
        level = np.average(x * special.i1e(z) / special.i0e(z), weights=tissue)
        spread = np.sqrt(max(np.average(x**2, weights=tissue) - level**2, floor**2) / 2)
        sigma = np.sqrt(np.average(x**2, weights=air) / 2)
        change = max(abs(sigma - mixture.sigma), abs(spread - mixture.tissue_spread))
        mixture = Mixture(air.sum() / counts.sum(), float(sigma), level, spread, x, counts)
        if change < 1e-4 * sigma:
            break
    return mixture


def _from_fit_residuals(echoes: np.ndarray, echo_times: np.ndarray) -> float | None:
    """Return σ from mono-exponential fits in tissue, by the median, which ignores fat and flow."""
    sample = echoes.reshape(len(echoes), -1)[:, _thinned(echoes[0])]
    sample = sample[:, foreground(sample[0]) & (sample > 0).all(0)]
    freedom = len(echoes) - 2
    if freedom < 1 or sample.shape[1] < 30:
        return None
    sample = sample[:, None, None, :: sample.shape[1] // 20_000 + 1]
    rough = Series(sample, echo_times, float(np.median(sample)) / 20)
    fit = fit_estatics([rough], (1, 1, 1), method="nlls")
    predicted = fit.intercepts * np.exp(-np.multiply.outer(echo_times, np.asarray(fit.r2star)))
    squares = np.square(sample - predicted, dtype=float).sum(0)
    # Near the noise floor a magnitude varies by less than σ (Koay & Basser 2006).
    ratios = np.linspace(0, 30, 301)
    means = np.sqrt(np.pi / 2) * special.hyp1f1(-0.5, 1, -(ratios**2) / 2)
    sigma, shrinkage = 0.0, np.ones_like(squares)
    for _ in range(3):
        sigma = float(np.sqrt(np.median(squares / shrinkage) / special.chdtri(freedom, 0.5)))
        shrinkage = np.interp(predicted / (sigma or 1), means, 2 + ratios**2 - means**2).mean(0)
    return sigma


def _from_spatial_residuals(echo: np.ndarray) -> float:
    """Return σ from second differences in tissue, which remove all but the finest anatomy."""
    residual, gain = np.where(foreground(echo), echo, np.nan), 1.0
    for axis in (axis for axis in range(3) if echo.shape[axis] > 3):
        residual, gain = np.diff(residual, 2, axis), gain * np.sqrt(6)
    residual = residual[np.isfinite(residual)]
    return float(_MAD_TO_SD * np.median(np.abs(residual)) / gain) if residual.size else 0.0


def estimate_noise(echoes: np.ndarray, echo_times: np.ndarray, given: float | None = None) -> Noise:
    """Return σ of (E, Z, Y, X) echoes: from the air in the first echo, else from the tissue."""
    mixture = fit_mixture(echoes[0])
    if given is not None:
        return Noise(given, "--sigma", mixture)
    source, sigma = "fit residuals", _from_fit_residuals(echoes, echo_times)
    if sigma is None:
        source, sigma = "spatial residuals", _from_spatial_residuals(echoes[0])
    low, high = _TRUSTED[source]
    if mixture.air_share > _MIN_AIR and low * sigma <= mixture.sigma <= high * sigma:
        return Noise(mixture.sigma, "Rice mixture", mixture)
    floor = _FLOOR * float(echoes[0].max()) / 2
    return Noise(max(sigma, floor), source, mixture)
