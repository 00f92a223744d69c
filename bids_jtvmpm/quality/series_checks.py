"""Findings about single series and their echoes."""

from collections.abc import Iterator

import numpy as np

from ..bids.json_files import JsonObject
from ..findings import Finding, grade
from ..pipeline.results import Results
from ..planning.plan import EchoSeries

_DISORDER = 3.0
_BAD_ECHO = 2.5  # percent of the signal
_SHAKEN = 0.4  # of the tissue


def _bad_echo(one: EchoSeries, measured: JsonObject) -> Finding | None:
    metrics, residuals = measured["Metrics"], measured["EchoResiduals"].get(one.label)
    if level := grade(share := metrics.get(f"clipped_{one.label}", 0), 0.01, 0.05):
        return Finding(
            level,
            "clipped",
            f"{share:.0%} of the tissue in {one.images[0].name} is at its highest value.",
            "The signal exceeded the range of the scanner's or the converter's integers.",
            "The maps are wrong there. Reconstruct or convert with a lower scaling.",
        )
    if metrics.get(f"disorder_{one.label}", 0) > _DISORDER:
        measures = next(iter(measured["DecayCurves"].values()))[one.label]["Measured"]
        order = ", ".join(str(k + 1) for k in np.argsort(measures)[::-1])
        return Finding(
            "fail",
            "echo_order",
            f"The echoes of {one.label} are out of order: by their signal they run {order}.",
            "Images were paired with the wrong sidecars, as when echo 10 is sorted before echo 2.",
            "Do not use these maps. Convert again, or give each EchoTime with --metadata.",
        )
    if residuals and (level := grade(ratio := metrics.get(f"misfit_{one.label}", 0), 1.4, 2.0)):
        worst = int(np.argmax(residuals["RMS"]))
        beside = max(rms for k, rms in enumerate(residuals["RMS"]) if abs(k - worst) == 1)
        # Dephasing makes the residuals grow steadily with the echo time.
        if residuals["Percent"][worst] > _BAD_ECHO and residuals["RMS"][worst] > 1.35 * beside:
            return Finding(
                level,
                "corrupted_echo",
                f"{one.images[worst].name} misses the decay curve {ratio:.1f} times as much as the "
                f"other echoes of {one.label}.",
                "That image is corrupted or scaled differently, or its EchoTime is wrong.",
                "Look at it. Leave it out with --bids-filter-file, and run again with --overwrite.",
            )
    return None


def _ghosts(results: Results, metrics: JsonObject) -> Iterator[Finding]:
    least = min((value for name, value in metrics.items() if name.startswith("ghost_")), default=0)
    for one in results.acquisition.series:
        ghost = metrics.get(f"ghost_{one.label}", 0)
        # Ringing and fold-over put a few percent into the air of all series alike.
        if level := grade(ghost, 3 if ghost > 2.5 * least else 5, 10):
            yield Finding(
                level,
                "ghosting",
                f"{one.label} has {ghost:.1f} % of the tissue's signal in the air.",
                "Ghosting, most often from motion during that series.",
                "Look at the series. If ghosts cross the brain, exclude the scan or repeat it.",
            )


def _damaged_by(one: EchoSeries, results: Results) -> list[str]:
    """Return the maps that rest on a series' own level."""
    if not one.contrast:
        return []
    wanted = ("MTsat", "MTR") if one.contrast.mt else ("R1", "M0", "PD", "MTsat", "MTR")
    in_mtr = one.contrast.mt or (one.repeats or one.label) == "PDw"
    return [name for name in wanted if name in results.maps and (name != "MTR" or in_mtr)]


def _shaken(results: Results, metrics: JsonObject) -> Iterator[Finding]:
    series, weighed = results.acquisition.series, results.settings.method != "loglin"
    shares = {one.label: metrics.get(f"shake_{one.label}", 0) for one in series}
    for one in (one for one in series if shares[one.label] > _SHAKEN):
        text = (
            f"The decay of {one.label} disagrees with the others' in "
            f"{shares[one.label]:.0%} of the tissue."
        )
        twins = [s.label for s in series if (s.repeats or s.label) == (one.repeats or one.label)]
        clean = [label for label in twins if shares[label] <= _SHAKEN]
        if weighed and clean:
            yield Finding("note", "motion_within", f"{text} {clean[0]} stands in for it there.")
            continue
        damaged = ["R2*"] * (not weighed) + _damaged_by(one, results)
        text += " It has less say in R2* there." * weighed
        yield Finding(
            "warn" if damaged else "note",
            "motion_within",
            text + f" These maps stay damaged: {', '.join(damaged)}." * bool(damaged),
            "The head moved during that series, or breathing changed the field.",
            "Look for ripples in those maps. A repeat of the series heals "
            "them with --combine-runs.",
        )


def series_findings(results: Results, measured: JsonObject) -> Iterator[Finding]:
    """Yield what is wrong with the echoes, with the air, and with the decay that they share."""
    metrics = measured["Metrics"]
    bad = list(filter(None, (_bad_echo(one, measured) for one in results.acquisition.series)))
    yield from bad
    yield from _ghosts(results, metrics)
    if bad:  # which explains all that follows
        return
    yield from _shaken(results, metrics)
    chi2, misfit = metrics.get("chi2", 0), metrics.get("misfit", 0)
    levels = grade(chi2, 2, 6), grade(misfit, 4, 10)
    if all(levels):
        yield Finding(
            "warn" if "warn" in levels else "fail",
            "poor_fit",
            f"The echoes miss one exponential decay by {misfit:.1f} % of the signal, and the "
            f"reduced χ² is {chi2:.1f}, where noise alone gives 1.",
            "Motion, wrong echo times or too low a --sigma; outside the brain, also fat.",
            "Check the residuals per echo, and EchoTime in each series.",
        )
    elif (share := metrics.get("unfit_share", 0)) > 0.2:
        text = f"In {share:.0%} of the tissue the decay is not exponential, as in fat."
        yield Finding("note", "not_exponential", f"{text} R2* there is no property of the tissue.")
