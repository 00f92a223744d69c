"""How far a noise floor that the fit ignored has shifted each map."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ...bids.json_files import JsonObject
from ...noise.floor import Mean, with_floor
from ..excerpts import fit_excerpt
from ..mapping import maps_of_intercepts
from ..results import Results
from .samples import Sample

BIASED_MAPS = {"R1": "R1", "R2star": "R2*", "MTsat": "MTsat"}  # and their titles


def floor_biases(results: Results, sample: Sample) -> JsonObject:
    """Return the percent by which each map's median moves if the floor is added to its signals."""
    likelihood = results.recipe.likelihood
    if likelihood == "chi" or not all(one.channels for one in sample.series):
        return {}
    # A mean logarithm, and the Rice likelihood, already allow for the floor of one channel.
    allows_for_one = results.recipe.as_hmri or likelihood == "rice"
    mean = Mean.LOGARITHM if allows_for_one else Mean.MAGNITUDE
    raised = [
        with_floor(signal, one.sigma, one.channels, mean)
        for signal, one in zip(sample.signals, sample.series, strict=True)
    ]
    nominal_b1 = np.ones(1, np.float32)
    to_maps = maps_of_intercepts(results.acquisition, results.settings, nominal_b1)

    def maps(echoes: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        series = [
            dataclasses.replace(one, echoes=own)
            for one, own, planned in zip(
                sample.series, echoes, results.acquisition.series, strict=True
            )
            if not planned.repeats
        ]
        fit = fit_excerpt(series, method="loglin")
        decay = {} if fit.r2star is None else {"R2star": fit.r2star}
        return to_maps(fit.intercepts) | decay

    true, biased = maps(sample.signals), maps(raised)
    return {
        f"floorbias_{name}": 100 * (np.nanmedian(biased[name]) / np.nanmedian(true[name]) - 1)
        for name in BIASED_MAPS
        if name in true and np.isfinite(true[name] + biased[name]).any()
    }
