"""Turn metrics into findings, each with its likely cause and what to do."""

from collections.abc import Iterator

import numpy as np

from ...bids.json_files import JsonObject
from ...findings import Finding
from ...geometry.volume import Volume
from ...images.reading import Header
from ...optional_steps import Skipped, optional_step
from ...planning.plan import Acquisition
from ...quality.fast_decay import fast_decay_findings
from ..results import Results
from ..slab_profile import SlabEdges
from .denoising import may_be_denoised
from .measures import region_of_interest
from .motion_checks import motion_checks
from .noise_checks import noise_checks
from .plausibility import plausibility_checks
from .prior_shift import prior_findings
from .series_checks import SharedFit, coarse_findings, series_checks


def _slab(edges: SlabEdges, header: Header) -> Finding:
    """Name the slices as a viewer counts them in the file."""
    letter = next(letter for letter in "ijk" if header.array_axis(letter)[0] == edges.axis)
    sign = header.array_axis(letter)[1]
    indices = np.array(edges.slices)
    indices = indices if sign > 0 else np.sort(header.grid.shape[edges.axis] - 1 - indices)
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    names = " and ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return Finding(
        "warn",
        "slab_profile",
        f"R1 rises by up to {edges.factor:.1f} times in slices {names} along axis "
        f"{letter}, counted from 0.",
        "The excitation fades towards the edge of the slab, which no B1 map sees.",
        "Do not use R1, M0, PD or MTsat in these slices. The tables leave them out.",
    )


def _convergence(converged: bool) -> Iterator[Finding]:
    if not converged:
        yield Finding(
            "warn",
            "not_converged",
            "The solver stopped before it met its tolerance.",
            "An extreme --lambda or --sigma, or data that do not follow the model.",
            "Run with the defaults, and compare.",
        )


def _inputs(plan: Acquisition) -> Iterator[Finding]:
    """Yield what planning found in the files and their metadata, and the maps they cannot give."""
    yield from plan.notes
    for name, reason in plan.missing_maps().items():
        yield Finding("note", "map_missing", f"No {name} map: it {reason}.")


def _fast_decay(results: Results) -> Iterator[Finding]:
    if results.too_fast is not None:
        r2star = Volume(results.estimates.maps["R2star"], results.header.grid)
        region = region_of_interest(results, results.excerpts.thinned)
        yield from fast_decay_findings(results.too_fast, r2star, region, results.brain is not None)


def judge(results: Results, measured: JsonObject, skipped: Skipped) -> list[Finding]:
    """Return all findings about the maps. A check that fails is added to ``skipped``."""
    plan, calibration, recipe = results.acquisition, results.calibration, results.recipe
    metrics = measured["Metrics"]
    fit = SharedFit(
        plan.series,
        results.preparation.disagreements,
        recipe.weighs_series,
        maps=plan.maps() if results.anatomy else results.estimates.maps,  # PD needs tissues
        in_brain=results.brain is not None,
        may_be_denoised=may_be_denoised(plan, calibration.noise[0], metrics),
    )
    # Each is a generator, which runs only in the loop below.
    checks = {
        **motion_checks(plan, calibration, results.settings.register),
        **series_checks(fit, measured),
        "the voxel sizes": coarse_findings(plan.series, calibration.grids, recipe),
        **plausibility_checks(plan, calibration.transmit, metrics),
        **noise_checks(plan, calibration, recipe, metrics),
        "the prior's effect": prior_findings(metrics),
        "fast decays": _fast_decay(results),
        "the slab's edges": (_slab(edges, results.header) for edges in results.slab_edges),
        "convergence": _convergence(results.estimates.converged),
        "the inputs": _inputs(plan),
    }
    findings: list[Finding] = []
    for name, check in checks.items():
        with optional_step(skipped, f"Checking {name}"):
            findings.extend(check)
    return findings
