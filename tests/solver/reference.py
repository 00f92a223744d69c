"""The objective in double precision, from the paper and the manual, with dense NumPy and SciPy."""

import numpy as np
from scipy import ndimage, optimize, stats

from bids_jtvmpm import Series

TIMES = (np.array([2, 4.5, 8, 13, 19]) / 1000, np.array([3, 7, 16]) / 1000)
SPACING = (1.4, 1.0, 0.7)


def motion(angle=0.1, shift=(0.3, -0.4, 0.25), scale=1.0):
    matrix = np.eye(4)
    matrix[1:3, 1:3] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    matrix[0, 1], matrix[:3, 3] = angle / 3, shift
    matrix[:3, :3] *= scale
    return matrix


def interpolation(matrix, sampled, source):
    """Return Ψ as a dense matrix, with rows of zeros outside the source."""
    at = matrix[:3, :3] @ np.indices(sampled).reshape(3, -1) + matrix[:3, 3:]
    inside = np.all((at >= -0.5) & (at <= np.array(source)[:, None] - 0.5), axis=0)
    units = np.eye(np.prod(source)).reshape(-1, *source)
    return np.stack(
        [ndimage.map_coordinates(u, at, order=1, mode="nearest") * inside for u in units], 1
    )


def problem(shape=(4, 5, 9), holes=False, moved=False, sigma=10.0, seed=0, fastest=32):
    rng, step = np.random.default_rng(seed), np.indices(shape)[2] >= shape[2] // 2
    series = []
    for c, times in enumerate(TIMES):
        clean = (200 + 60 * c + 70 * step) * np.exp(
            -np.multiply.outer(times, 18 + (fastest - 18) * step)
        )
        echoes = clean + sigma * rng.standard_normal(clean.shape)
        if holes:
            echoes[rng.random(echoes.shape) < 0.1] = np.nan
            echoes[:, 1:3, 1:4, 1 : 3 + 3 * c] = 0
        series.append(Series(echoes, times, sigma, motion() if moved and c else None))
    return series


class Objective:
    """Takes flat (P, N) parameters: log-intercepts in the images' unit, then R2*."""

    def __init__(self, series, lambdas=None, method="jtv"):
        self.series, self.shape, self.method = series, series[0].shape, method
        self.weights = (
            None if lambdas is None else np.array([lambdas[0]] * len(series) + [lambdas[1]])
        )
        self.psi = [
            interpolation(np.eye(4) if s.to_grid is None else s.to_grid, s.shape, self.shape)
            for s in series
        ]

    def data(self, theta):
        value, gradient = 0.0, np.zeros_like(theta)
        for c, (one, psi) in enumerate(zip(self.series, self.psi, strict=True)):
            for time, echo in zip(
                one.echo_times, one.echoes.reshape(len(one.echoes), -1), strict=True
            ):
                use = (echo > 0) & psi.any(1)
                gain = 0 if one.log_gain is None else one.log_gain.ravel()
                model = np.exp(psi @ (theta[c] - time * theta[-1]) + gain)[use]
                residual = (model - echo[use]) / one.sigma
                cost = residual**2 / 2
                if one.channels:
                    power, centre = np.square(np.array([echo[use], model], float) / one.sigma)
                    cost = -stats.ncx2.logpdf(power, 2 * one.channels, centre)
                value += one.weight * cost.sum()
                slope = one.weight * psi[use].T @ (residual * model / one.sigma)
                gradient[c] += slope
                gradient[-1] -= time * slope
        return value, gradient

    def prior(self, theta, smoothing):
        volumes, squared = theta.reshape(-1, *self.shape), np.zeros(self.shape)
        edges = []
        for axis, step in enumerate(SPACING):
            lower, upper = ((slice(None),) * axis + (part,) for part in (slice(-1), slice(1, None)))
            difference = np.diff(volumes, axis=axis + 1)
            force = self.weights[:, None, None, None] * difference / (2 * step**2)
            squared[lower] += (force * difference).sum(0)
            squared[upper] += (force * difference).sum(0)
            edges.append((lower, upper, force))
        norm, gradient = np.sqrt(squared + smoothing**2), np.zeros_like(volumes)
        weight = 1 / norm if self.method == "jtv" else np.ones_like(norm)
        for lower, upper, force in edges:
            gradient[:, *upper] += force * (weight[lower] + weight[upper])
            gradient[:, *lower] -= force * (weight[lower] + weight[upper])
        return norm.sum() if self.method == "jtv" else squared.sum() / 2, gradient.reshape(
            theta.shape
        )

    def prior_with_knee(self, theta, smoothing):
        """From 50/s to 300/s the prior sees T2*, and nearly the signal at 3 ms."""
        rate = theta[-1]
        curved = rate.clip(50, 300)
        slope = (50 / curved) ** 2
        change = 100 - 2500 / curved + slope * (rate - curved) - rate
        shares = np.array([0.003] * len(self.series) + [1])
        value, gradient = self.prior(theta + np.outer(shares, change), smoothing)
        gradient[-1] += (slope - 1) * (shares @ gradient)
        return value, gradient

    def __call__(self, theta, smoothing=1e-2):
        value, gradient = self.data(theta)
        prior = (0, 0) if self.weights is None else self.prior_with_knee(theta, smoothing)
        return value + prior[0], gradient + prior[1]

    def minimum(self):
        scale = np.array([0.02] * len(self.series) + [2.0])[:, None]
        x = (np.array([5.5] * len(self.series) + [20.0])[:, None] / scale).repeat(
            np.prod(self.shape)
        )

        def scaled(x, smoothing):
            value, gradient = self(x.reshape(len(scale), -1) * scale, smoothing)
            return value, (gradient * scale).ravel()

        for smoothing in (1, 0.1, 0.01):
            options = {"maxiter": 1200, "ftol": 1e-12}
            x = optimize.minimize(scaled, x, (smoothing,), "L-BFGS-B", jac=True, options=options).x
        return x.reshape(len(scale), -1) * scale


def parameters(fit):
    return (
        np.concatenate([np.log(fit.intercepts), fit.r2star[None]])
        .reshape(len(fit.intercepts) + 1, -1)
        .astype(float)
    )
