"""The brain pictures of one acquisition's report."""

from collections.abc import Callable, Iterator

import numpy as np
from PIL.Image import Image
from scipy import ndimage

from ..anatomy.templates.built_in import priors
from ..bids.json_files import JsonObject
from ..derivatives.names import MAPS
from ..pipeline.fitting import Fitted
from ..pipeline.mapping import convert_fit
from ..pipeline.results import Results
from ..quality.measures import region_of_interest
from ..solver.data.cropping import slices
from ..solver.estatics import fit_estatics
from ..solver.problem import Series
from .planes import Planes, View, colour_stops

Save = Callable[[Image, str], str]  # stores a picture under a key, and returns its file name

_STYLES = {
    "R1": ("R1", (0, 1.6), "inferno"),
    "R2star": ("R2*", (0, 50), "viridis"),
    "MTsat": ("MTsat", (0, 2.5), "magma"),
    "PD": ("PD", (50, 110), "cividis"),
    "MTR": ("MTR", (0, 70), "cividis"),
    "M0": ("M0", None, "gray"),
}
_RED, _BLUE, _YELLOW = (255, 90, 70), (80, 190, 255), (255, 214, 60)


def _scale(window: tuple[float, float], colours: str, units: str) -> JsonObject:
    low, high = (f"{float(f'{limit:.3g}'):g}" for limit in window)
    return {
        "Low": low,
        "High": high,
        "Colours": colour_stops(colours),
        "Units": units.replace("percent", "%"),
    }


def _percentile(planes: Planes, where: Planes, q: float) -> float:
    values = np.concatenate([plane[inside] for plane, inside in zip(planes, where, strict=True)])
    return float(np.percentile(values, q)) if values.any() else 1.0


def _unregularised(results: Results, view: View) -> list[dict[str, np.ndarray]]:
    """Fit the planes on show again, voxel by voxel, with the same resampling and likelihood."""
    calibration, estimates, maps = results.calibration, results.estimates, []
    for planes, grid in zip(results.excerpts.planes, view.grids(), strict=True):
        along = (
            np.s_[:, :, :] if grid.shape[2] > 1 else tuple(np.indices(grid.shape).swapaxes(1, 3))
        )
        series = [one.part(along) for one in planes]  # long rows, which vectorise
        fit = fit_estatics(
            series,
            (1, 1, 1),
            method="nlls",
            likelihood=estimates.likelihood,
            skip_air=results.calibration.noise[0].air_in_view,
            max_iterations=4,
        )
        b1, mt_b1 = (
            field.factor.extended_to(grid)[along] if field else None
            for field in (calibration.transmit, calibration.mt_transmit)
        )
        fitted = Fitted(fit, estimates.likelihood, fit)
        found = convert_fit(fitted, b1, mt_b1, results.acquisition, results.settings, 1).maps
        maps.append(
            {name: v if grid.shape[2] > 1 else v.swapaxes(0, 2) for name, v in found.items()}
        )
    return maps


def _maps(results: Results, view: View, inside: Planes, save: Save) -> Iterator[JsonObject]:
    plain = _unregularised(results, view) if results.estimates.lambdas else None
    signal = view.cut(results.estimates.intercepts[0])
    tissue = [plane > 0.15 * _percentile(signal, inside, 50) for plane in signal]

    def shown(planes: Planes) -> Planes:
        return [
            np.where(own & (plane != 0), plane, np.nan)
            for plane, own in zip(planes, tissue, strict=True)
        ]

    for name, (title, fixed, colours) in _STYLES.items():
        if name not in results.maps:
            continue
        planes = view.cut(results.maps[name])
        window = fixed or (0, 1.2 * abs(_percentile(planes, inside, 98)))
        while _percentile(planes, inside, 75) > window[1]:  # other fields and MT pulses
            window = (window[0], 2 * window[1])
        figure: JsonObject = {
            "Title": title,
            "File": save(view.picture(shown(planes), window, colours), name),
            "Scale": _scale(window, colours, MAPS[name][1]),
        }
        if plain and name in ("R1", "R2star", "MTsat"):
            before = shown([one[name] for one in plain])
            span = (window[1] - window[0]) * np.array([-0.15, 0.15])
            change = [new - old for new, old in zip(shown(planes), before, strict=True)]
            figure["Before"] = save(view.picture(before, window, colours), f"{name}Plain")
            figure["Difference"] = save(
                view.picture(change, tuple(span), "coolwarm"), f"{name}Change"
            )
            figure["DifferenceScale"] = _scale(tuple(span), "coolwarm", MAPS[name][1])
        yield figure


def _edges(view: View, planes: Planes) -> Planes:
    """Return the zero crossings of the Laplacian where the image is steep."""
    found = []
    for pixels in view.enlarged(planes, smooth=True):
        pixels = pixels / (pixels.max() or 1)
        bright, slope = (
            ndimage.gaussian_laplace(pixels, 3) < 0,
            ndimage.gaussian_gradient_magnitude(pixels, 3),
        )
        found.append(
            bright
            & ~ndimage.binary_erosion(bright, np.ones((3, 3)), border_value=1)
            & (slope > np.percentile(slope, 72))
        )
    return found


def _first_echo(series: Series) -> np.ndarray:
    return series.echoes[0] / (1 if series.log_gain is None else np.exp(series.log_gain))


def _alignment(results: Results, view: View, inside: Planes, save: Save) -> Iterator[JsonObject]:
    plan = results.acquisition
    firsts = [
        [_first_echo(one) for one in own] for own in zip(*results.excerpts.planes, strict=True)
    ]
    edges = _edges(view, firsts[0]) if len(firsts) > 1 else []
    for planned, planes, motion in list(
        zip(plan.series, firsts, results.calibration.motion, strict=True)
    )[1:]:
        picture = view.picture(
            planes, (0, 1.2 * _percentile(planes, inside, 98)), "gray", [(edges, _RED)]
        )
        measured = f"{motion.shift_mm:.2f} mm, {motion.rotation_degrees:.2f}°"
        state = {"skipped": "not registered", "failed": "registration failed"}.get(
            motion.status, measured
        )
        yield {
            "Title": f"{planned.label}: {state}",
            "File": save(picture, f"motion{planned.label}"),
            "Caption": f"First echo as the fit sees it, under the edges of {plan.series[0].label}.",
        }


def _fields(results: Results, view: View, inside: Planes, save: Save) -> Iterator[JsonObject]:
    calibration = results.calibration
    fields = (
        [("Transmit field", "B1", calibration.transmit.factor, (60, 140))]
        if calibration.transmit
        else []
    )
    if calibration.mt_transmit:
        fields.append(
            ("Transmit field of the MT pulse", "B1MT", calibration.mt_transmit.factor, (60, 140))
        )
    for one, field in zip(results.acquisition.series, calibration.receive, strict=False):
        fields.append((f"Receive field, {one.label}", f"receive{one.label}", field.gain, (20, 180)))
    lines = [(view.outline(inside), (255, 255, 255))]
    for title, key, volume, window in fields:
        picture = view.picture(
            [100 * volume.extended_to(own) for own in view.grids()], window, "viridis", lines
        )
        yield {"Title": title, "File": save(picture, key), "Scale": _scale(window, "viridis", "%")}


def _anatomy(results: Results, view: View, inside: Planes, save: Save) -> Iterator[JsonObject]:
    anatomy = results.brain.anatomy
    if results.brain.mask is None:
        return
    planes = view.cut(results.maps[anatomy.source] if anatomy else results.estimates.intercepts[0])
    window, lines = (0, 1.15 * _percentile(planes, inside, 98)), [(view.outline(inside), _RED)]
    if anatomy:
        signal = view.cut(results.estimates.intercepts[0])
        planes = [
            plane * (own > 0.15 * _percentile(signal, inside, 50))
            for plane, own in zip(planes, signal, strict=True)
        ]
        white, fluid = (
            view.outline(view.cut(anatomy.tissues.pure(name, 0.5))) for name in ("WM", "CSF")
        )
        lines = [(fluid, _YELLOW), (white, _BLUE), *lines]
    caption = "Red: brain mask." + " Blue: white matter. Yellow: CSF." * bool(anatomy)
    yield {
        "Title": "Mask and tissues",
        "File": save(view.picture(planes, window, "gray", lines), "tissues"),
        "Caption": caption,
    }
    if anatomy:
        to_template = np.linalg.inv(anatomy.placement.matrix)
        lines = [
            (view.outline([prior.resampled(own, to_template) for own in view.grids()]), colour)
            for prior, colour in ((priors().white, _BLUE), (priors().brain, _RED))
        ]
        yield {
            "Title": "Template",
            "File": save(view.picture(planes, window, "gray", lines), "template"),
            "Caption": "Brain and white matter of the template, after the affine registration.",
        }


def _noise(results: Results, view: View, inside: Planes, save: Save) -> Iterator[JsonObject]:
    noise, label = results.calibration.noise[0], results.acquisition.series[0].label
    window, lines = (0, 2 * noise.sigma), [(view.outline(inside), (255, 255, 255))]
    planes = [noise.field.extended_to(own) for own in view.grids()]
    yield {
        "Title": f"Thermal noise of {label}",
        "File": save(view.picture(planes, window, "viridis", lines), "sigma"),
        "Scale": _scale(window, "viridis", ""),
        "Caption": f"σ, from {noise.source}. Acceleration and normalisation "
        f"raise it in the centre.",
    }


PICTURES = {
    "Maps": _maps,
    "Motion": _alignment,
    "Fields": _fields,
    "Anatomy": _anatomy,
    "Fit": _noise,
}


def draw_pictures(results: Results, section: str, save: Save) -> list[JsonObject]:
    """Return the figures of one of the sections in PICTURES."""
    view = View(results.header.grid, results.excerpts.boxes)
    inside = [region_of_interest(results, slices(box)).data for box in view.boxes.values()]
    return list(PICTURES[section](results, view, inside, save))
