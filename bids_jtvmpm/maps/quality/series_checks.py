"""Findings about single series and their echoes."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...bids.json_files import JsonObject
from ...findings import Checks, Finding
from ...geometry.grid import Grid
from ...planning.plan import EchoSeries
from ...quality import limits
from ...solver.data.disagreement import Disagreement
from ...solver.recipe import Recipe

_NOT_EXPONENTIAL = 0.2  # the share of the tissue that is worth a note


class SharedFit(NamedTuple):
    """The series that shared one decay, how far each disagreed, and the ``maps`` that they give.

    ``weighted`` tells that a series lost weight where it disagreed.
    """

    series: Sequence[EchoSeries]
    disagreements: Sequence[Disagreement | None]
    weighted: bool
    maps: Collection[str]
    in_brain: bool
    may_be_denoised: bool = False


def _clipped(series: EchoSeries, measured: JsonObject) -> Finding | None:
    share = measured["Metrics"].get(f"clipped_{series.label}", 0)
    if not (level := limits.CLIPPED.level(100 * share)):
        return None
    return Finding(
        level,
        "clipped",
        f"{share:.0%} of the tissue in {series.images[0].name} is at its highest value.",
        "The signal exceeded the range of the scanner's or the converter's integers.",
        "The maps are wrong there. Reconstruct or convert with a lower scaling.",
    )


def _out_of_order(series: EchoSeries, measured: JsonObject) -> Finding | None:
    disorder = measured["Metrics"].get(f"disorder_{series.label}", 0)
    if not (level := limits.ECHO_ORDER.level(disorder)):
        return None
    any_tissue = next(iter(measured["DecayCurves"].values()))
    order = ", ".join(str(k + 1) for k in np.argsort(any_tissue[series.label]["Measured"])[::-1])
    return Finding(
        level,
        "echo_order",
        f"The echoes of {series.label} are out of order: by their signal they run {order}.",
        "Images were paired with the wrong sidecars, as when echo 10 is sorted before echo 2.",
        "Do not use these maps. Convert again, or give each EchoTime with --metadata.",
    )


def _corrupted(series: EchoSeries, measured: JsonObject) -> Finding | None:
    ratio = measured["Metrics"].get(f"misfit_{series.label}", 0)
    if not (level := limits.ECHO_RESIDUAL.level(ratio)):
        return None
    residuals = measured["EchoResiduals"][series.label]
    worst = int(np.argmax(residuals["RMS"]))
    beside = max(rms for k, rms in enumerate(residuals["RMS"]) if abs(k - worst) == 1)
    jumps = limits.ECHO_JUMP.level(residuals["RMS"][worst] / max(beside, 1e-9))
    if not (jumps and limits.ECHO_ERROR.level(residuals["Percent"][worst])):
        return None
    return Finding(
        level,
        "corrupted_echo",
        f"{series.images[worst].name} misses the decay curve {ratio:.1f} times as much as the "
        f"other echoes of {series.label}.",
        "That image is corrupted or scaled differently, or its EchoTime is wrong.",
        "Look at it. Leave it out with --bids-filter-file, and run again with --overwrite.",
    )


def _ghosts(fit: SharedFit, metrics: JsonObject) -> Iterator[Finding]:
    least = min((value for name, value in metrics.items() if name.startswith("ghost_")), default=0)
    for series in fit.series:
        ghost = metrics.get(f"ghost_{series.label}", 0)
        stands_out = limits.GHOSTS_OVER_OTHERS.level(ghost / max(least, 1e-9))
        if level := (limits.OWN_GHOSTS if stands_out else limits.GHOSTS).level(ghost):
            yield Finding(
                level,
                "ghosting",
                f"{series.label} has {ghost:.1f} % of the tissue's signal in the air.",
                "Ghosting, most often from motion during that series.",
                "Look at the series. If ghosts cross the brain, exclude the scan or repeat it.",
            )


def _contrast_label(series: EchoSeries) -> str:
    return series.repeats or series.label


def _damaged_by(series: EchoSeries, fit: SharedFit) -> list[str]:
    """Return the maps that rest on a series' own intercept."""
    if not series.contrast:
        return []
    names = ["MTsat"] if series.contrast.mt else ["R1", "M0", "PD", "MTsat"]
    if series.contrast.mt or _contrast_label(series) == "PDw":
        names.append("MTR")
    return [name for name in names if name in fit.maps]


def _disagreements(fit: SharedFit, metrics: JsonObject) -> Iterator[Finding]:
    judged = [one for one in fit.series if f"shake_{one.label}" in metrics]
    percent = {one.label: 100 * metrics[f"shake_{one.label}"] for one in judged}
    # Denoising hides the noise from the decays' scatter, and so makes all series disagree alike.
    in_all = min(percent.values(), default=0) if fit.may_be_denoised else 0
    clean = [one for one in judged if not limits.DISAGREEMENT.level(percent[one.label] - in_all)]
    for series in judged:
        if series in clean:
            continue
        text = (
            f"The decay of {series.label} disagrees with the others' in "
            f"{percent[series.label]:.0f}% of the tissue."
        )
        repeats = [one.label for one in clean if _contrast_label(one) == _contrast_label(series)]
        if fit.weighted and repeats:
            yield Finding("note", "motion_within", f"{text} {repeats[0]} stands in for it there.")
            continue
        damaged = _damaged_by(series, fit)
        if fit.weighted:
            text += " It has less weight in R2* there."
        else:
            damaged.insert(0, "R2*")
        if damaged:
            text += f" These maps stay damaged: {', '.join(damaged)}."
        yield Finding(
            "warn" if damaged else "note",
            "motion_within",
            text,
            "The head moved during that series, or breathing changed the field.",
            "Look for ripples in those maps. With --combine-runs, a repeated series heals them. "
            "Without one, exclude the scan if the ripples cross your regions.",
        )


def coarse_findings(
    all_series: Sequence[EchoSeries], grids: Sequence[Grid], recipe: Recipe
) -> Iterator[Finding]:
    """Yield a warning for each series with large voxels whose point spread the fit left out."""
    for series, grid, entry in zip(all_series, grids, recipe.entries, strict=True):
        ratio = float(np.linalg.norm(grid.indices_in(grids[0])[:3, :3], axis=0).max())
        if not entry.point_spread and limits.COARSE.level(ratio):
            yield Finding(
                "warn",
                "coarse_series",
                f"The voxels of {series.label} are up to {ratio:.1f} times as long as those of the "
                "maps, and were taken for points. The maps are wrong at edges and in thin tissue.",
                "Only a method with a prior can model their point spread, and only if the axes of "
                "the series lie within 20° of the reference series'.",
                "Use the default --method, and plan all series with one orientation.",
            )


def _healed(fit: SharedFit, poor: Collection[str]) -> Iterator[str]:
    """Yield the label of each series that has lost weight to a repeat that is not ``poor``."""
    both = zip(fit.series, fit.disagreements, strict=True)
    judged = [(series, disagreement) for series, disagreement in both if disagreement]
    sound_contrasts = {_contrast_label(series) for series, _ in judged if series.label not in poor}
    for series, disagreement in judged:
        if disagreement.notable and _contrast_label(series) in sound_contrasts:
            yield series.label


def _poor_series(fit: SharedFit, metrics: JsonObject) -> Finding | None:
    """Return a warning of the worst series that is beyond the limits on its own.

    Only the worst is named, since it spoils the others' fit through R2*. Outside a brain, fat would
    count against a series.
    """
    figures = {
        one.label: (metrics[f"ownchi2_{one.label}"], metrics[f"ownmisfit_{one.label}"])
        for one in fit.series
        if f"ownchi2_{one.label}" in metrics
    }
    poor = {
        label
        for label, (chi2, misfit) in figures.items()
        if limits.CHI_SQUARED.level(chi2) and limits.MISFIT.level(misfit)
    }
    if fit.weighted:
        poor -= set(_healed(fit, poor))
    if not fit.in_brain or not poor:
        return None
    label = max(sorted(poor), key=lambda label: figures[label])
    chi2, misfit = figures[label]
    return Finding(
        "warn",
        "poor_fit",
        f"The echoes of {label} miss the decay by {misfit:.1f} % of their signal, and their "
        f"reduced χ² is {chi2:.1f}, where noise alone gives 1.",
        "Ghosts or motion in that series, wrong echo times, or too low a --sigma.",
        "Look at its echoes for ghosts, and check its EchoTime. If ghosts cross the brain, "
        "exclude the scan or repeat it.",
    )


def _poor_fit(fit: SharedFit, metrics: JsonObject) -> Iterator[Finding]:
    chi2, misfit = metrics.get("chi2", 0), metrics.get("misfit", 0)
    levels = limits.CHI_SQUARED.level(chi2), limits.MISFIT.level(misfit)
    if all(levels):
        yield Finding(
            "warn" if "warn" in levels else "fail",
            "poor_fit",
            f"The echoes miss one exponential decay by {misfit:.1f} % of the signal, and the "
            f"reduced χ² is {chi2:.1f}, where noise alone gives 1.",
            "Motion, wrong echo times or too low a --sigma; outside the brain, also fat.",
            "Check the residuals per echo, and EchoTime in each series.",
        )
    elif of_one_series := _poor_series(fit, metrics):
        yield of_one_series
    elif (share := metrics.get("unfit_share", 0)) > _NOT_EXPONENTIAL:
        text = f"In {share:.0%} of the tissue the decay is not exponential, as in fat."
        yield Finding("note", "not_exponential", f"{text} R2* there is no property of the tissue.")


def _echo_faults(fit: SharedFit, measured: JsonObject) -> Iterator[Finding]:
    """Yield the gravest fault of each series' echoes."""
    for series in fit.series:
        for check in (_clipped, _out_of_order, _corrupted):
            if finding := check(series, measured):
                yield finding
                break


def _shared_decay(fit: SharedFit, measured: JsonObject) -> Iterator[Finding]:
    if not any(_echo_faults(fit, measured)):  # a bad echo would explain these too
        yield from _disagreements(fit, measured["Metrics"])
        yield from _poor_fit(fit, measured["Metrics"])


def series_checks(fit: SharedFit, measured: JsonObject) -> Checks:
    """Return the checks of the echoes, of the air, and of the decay that the series share."""
    return {
        "the echoes": _echo_faults(fit, measured),
        "ghosts": _ghosts(fit, measured["Metrics"]),
        "the decay": _shared_decay(fit, measured),
    }
