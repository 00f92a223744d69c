import numpy as np
import pytest
from scipy import ndimage

from bids_jtvmpm import Contrast, Series, fit_estatics, make_maps
from bids_jtvmpm.physics.signal import steady_state
from bids_jtvmpm.solver.recipe import Recipe
from bids_jtvmpm.solver.tuning import choose_lambdas
from tests.solver.reference import motion

SHAPE, TIMES = (14, 36, 40), 0.0023 * np.arange(1, 9)
CONTRASTS = [Contrast(6, 0.025), Contrast(21, 0.025), Contrast(6, 0.025, mt=True)]
PLAIN = {"R1": 1.0, "R2star": 20.0, "MTsat": 1.6}


def lesion(matrix=None):
    at = np.indices(SHAPE).astype(float)
    if matrix is not None:
        at = np.tensordot(matrix[:3, :3], at, 1) + matrix[:3, 3, None, None, None]
    return (5.5 - np.linalg.norm(at - np.array([7, 18, 20])[:, None, None, None], axis=0)).clip(
        0, 1
    )


def scan(changed, sigma=30.0, awkward=False):
    rng, series = np.random.default_rng(0), []
    for c, contrast in enumerate(CONTRASTS):
        matrix = motion(0.03) if awkward and c else None
        true = {
            name: value * (1 - 0.4 * lesion(matrix) * (name == changed))
            for name, value in PLAIN.items()
        }
        gain = awkward * 0.01 * (c + 1) * (np.indices(SHAPE)[1] - 18)
        level = steady_state(contrast, 7000, true["R1"], 1.0, contrast.mt * true["MTsat"] / 100)
        clean = level * np.exp(gain - np.multiply.outer(TIMES, true["R2star"]))
        noise = sigma * rng.standard_normal((2, *clean.shape))
        echoes = np.hypot(clean + noise[0], noise[1]) * (rng.random(clean.shape) >= 0.05 * awkward)
        series.append(Series(echoes, TIMES, sigma, matrix, gain))
    return series


def maps(series, spacing=(1, 1, 1), **options):
    fit = fit_estatics(series, spacing, **options)
    return make_maps(fit.intercepts, CONTRASTS) | {"R2star": fit.r2star}


@pytest.mark.parametrize("changed", PLAIN)
@pytest.mark.parametrize("awkward", [False, True], ids=["aligned", "moved-gains-holes-anisotropic"])
def test_a_lesion_in_one_map_keeps_its_depth_and_stays_out_of_the_others(changed, awkward):
    series, spacing = scan(changed, awkward=awkward), (2, 1, 1) if awkward else (1, 1, 1)
    guide, refit = maps(series, spacing), maps(series, spacing, refit=True)
    inside, outside = lesion() == 1, lesion() == 0
    outside &= np.pad(np.ones(np.subtract(SHAPE, 6), bool), 3)

    def depth(volume):
        return 1 - volume[inside].mean() / volume[outside].mean()

    for name in PLAIN:
        assert depth(refit[name]) == pytest.approx(
            0.4 * (name == changed), abs=0.06 if name == changed else 0.025
        )
    assert abs(depth(refit[changed]) - 0.4) < abs(depth(guide[changed]) - 0.4) + 0.01
    assert refit["R1"][outside].std() < 0.6 * guide["R1"][outside].std()


def test_cross_validation_comes_close_to_the_best_lambda():
    series, true = scan("R2star"), 20 * (1 - 0.4 * lesion())

    def error(lambdas):
        return np.sqrt(
            np.mean((fit_estatics(series, (1, 1, 1), lambdas=lambdas).r2star - true) ** 2)
        )

    chosen = choose_lambdas(
        series, Recipe(entries=(), method="jtv", likelihood="gauss"), (1, 1, 1), 2
    )
    assert error(chosen) < 1.25 * min(
        error((a, b)) for a in (100, 1000) for b in (0.03, 0.1, 0.3, 1)
    )


def test_the_refit_keeps_fine_texture_that_the_prior_loses():
    rng = np.random.default_rng(0)
    texture = ndimage.gaussian_filter(rng.standard_normal(SHAPE), 0.8)
    rates = 20 + 4 * texture / texture.std()
    clean = [level * np.exp(-np.multiply.outer(TIMES, rates)) for level in (593, 682, 375)]
    series = [Series(one + 30 * rng.standard_normal(one.shape), TIMES, 30.0) for one in clean]
    errors = [
        np.std(fit_estatics(series, (1, 1, 1), **options).r2star - rates)
        for options in ({"refit": True}, {}, {"method": "nlls"})
    ]
    assert errors[0] < 0.85 * min(errors[1:])
