"""The brain pictures of one acquisition's report."""

from collections.abc import Callable, Iterator

import numpy as np
from PIL.Image import Image
from scipy import ndimage

from ..anatomy.templates.built_in import priors
from ..anatomy.templates.references import Template
from ..bids.json_files import JsonObject
from ..derivatives.names import MAPS
from ..geometry.box import Box
from ..geometry.grid import Grid
from ..geometry.itk import resample
from ..geometry.outline import DIM_TISSUE, bright
from ..geometry.volume import Volume
from ..report.colours import colour_stops
from ..report.mosaics import mosaic
from ..report.planes import Planes, View
from ..solver.problem import Series
from .excerpts import fit_excerpt
from .fitting import Fitted
from .mapping import make_estimates
from .quality.measures import region_of_interest
from .results import Results

Save = Callable[[Image, str], str]  # stores a picture under a key, and returns its file name

_STYLES = {
    "R1": ("R1", (0, 1.6), "R1"),
    "R2star": ("R2*", (0, 50), "R2star"),
    "MTsat": ("MTsat", (0, 2.5), "magma"),
    "PD": ("PD", (50, 110), "cividis"),
    "MTR": ("MTR", (0, 70), "cividis"),
    "M0": ("M0", None, "gray"),
}
_RED, _BLUE, _YELLOW = (255, 90, 70), (80, 190, 255), (255, 214, 60)
_WHITE = (255, 255, 255)
_B1_WINDOW, _RECEIVE_WINDOW = (60, 140), (20, 180)  # in percent
_HEADROOM = 1.2  # times the brightest tissue
_DIFFERENCE_RANGE = 0.15  # of a map's window, on each side of 0
_EDGE_PIXELS = 3  # the SD of the blur before edges are sought
_STEEP_PERCENTILE = 72  # of the slopes, above which an edge is drawn
_WHITE_BORDER = 0.87  # of WM's level in a T1w template, which is halfway to GM's
_ITERATIONS = 6  # of a voxel-wise fit, after which tissue has converged and bone never will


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


def _grey_window(planes: Planes, inside: Planes) -> tuple[float, float]:
    """Return a range from 0 in which the brightest tissue is nearly white."""
    return 0, _HEADROOM * abs(_percentile(planes, inside, 98))


def _unregularised(results: Results, axis: int, series: list[Series]) -> dict[str, np.ndarray]:
    """Return the maps of a plane by a voxel-wise fit, with the same resampling and likelihood.

    The plane cuts ``axis``. It is laid flat for the fit, which is slow on many short rows.
    """
    calibration, recipe = results.calibration, results.recipe
    grid = results.excerpts.planes[axis].grid
    order = [axis, *np.delete(range(3), axis)]
    voxels = tuple(index.transpose(order) for index in np.indices(grid.shape))  # thin axis first
    flat = Grid(voxels[0].shape, grid.affine[:, [*order, 3]])  # where those voxels lie
    fit = fit_excerpt(
        [one.part(voxels) for one in series],
        likelihood=recipe.likelihood,
        skip_air=recipe.skip_air,
        max_iterations=_ITERATIONS,
    )
    fitted, plan = Fitted(fit, pilot=fit), results.acquisition
    maps = make_estimates(fitted, flat, calibration, plan, results.settings, threads=1).maps
    return {name: values.reshape(grid.shape) for name, values in maps.items()}


def _tissue(results: Results, view: View) -> Planes:
    """Return where the planes hold tissue, since the maps of bone and air would distract."""
    return [bright(plane, DIM_TISSUE) for plane in view.cut(results.estimates.intercepts[0])]


def _maps(results: Results, view: View, inside: Planes, save: Save) -> Iterator[JsonObject]:
    plain = []
    if results.estimates.lambdas:
        each_plane = zip(results.excerpts.planes, results.excerpts.plane_series, strict=True)
        plain = [_unregularised(results, axis, series) for axis, series in each_plane]
    tissue = _tissue(results, view)

    def shown(planes: Planes) -> Planes:
        return [
            np.where(own & (plane != 0), plane, np.nan)
            for plane, own in zip(planes, tissue, strict=True)
        ]

    for name, (title, fixed, colours) in _STYLES.items():
        if name not in results.maps:
            continue
        planes = view.cut(results.maps[name])
        window = fixed or _grey_window(planes, inside)
        while _percentile(planes, inside, 75) > window[1]:  # other fields and MT pulses
            window = (window[0], 2 * window[1])
        figure: JsonObject = {
            "Title": title,
            "File": save(view.picture(shown(planes), window, colours), name),
            "Scale": _scale(window, colours, MAPS[name][1]),
        }
        if plain and name in ("R1", "R2star", "MTsat"):
            before = shown([one[name] for one in plain])
            span = (window[1] - window[0]) * _DIFFERENCE_RANGE * np.array([-1, 1])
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
        ridges = ndimage.gaussian_laplace(pixels, _EDGE_PIXELS) < 0
        slope = ndimage.gaussian_gradient_magnitude(pixels, _EDGE_PIXELS)
        crossings = ridges & ~ndimage.binary_erosion(ridges, np.ones((3, 3)), border_value=1)
        found.append(crossings & (slope > np.percentile(slope, _STEEP_PERCENTILE)))
    return found


def _first_echo(series: Series) -> np.ndarray:
    return series.echoes[0] / (1 if series.log_gain is None else np.exp(series.log_gain))


def _alignment(results: Results, view: View, inside: Planes, save: Save) -> Iterator[JsonObject]:
    plan = results.acquisition
    firsts = [
        [_first_echo(one) for one in own]
        for own in zip(*results.excerpts.plane_series, strict=True)
    ]
    edges = _edges(view, firsts[0]) if len(firsts) > 1 else []
    for planned, planes, motion in list(
        zip(plan.series, firsts, results.calibration.motion, strict=True)
    )[1:]:
        picture = view.picture(planes, _grey_window(planes, inside), "gray", [(edges, _RED)])
        measured = f"{motion.shift_mm:.2f} mm, {motion.rotation_degrees:.2f}°"
        state = {"skipped": "not registered", "failed": "registration failed"}.get(
            motion.status, measured
        )
        yield {
            "Title": f"{planned.label}: {state}",
            "File": save(picture, f"motion{planned.label}"),
            "Caption": f"Earliest echo of the fit, under the edges of {plan.series[0].label}.",
        }


def _neck(results: Results, view: View, inside: Planes, save: Save) -> Iterator[JsonObject]:
    all_series = results.acquisition.series
    for series, planes in zip(all_series, results.calibration.neck_planes, strict=True):
        if planes is None:
            continue
        neck = View(planes.boxes)
        lines = [(_edges(neck, planes.reference), _RED)]
        window = _grey_window(planes.before, [plane > 0 for plane in planes.before])
        for state, shown in (("before", planes.before), ("after", planes.after)):
            picture = neck.picture(shown, window, "gray", lines)
            yield {
                "Title": f"{series.label} {state} the warp",
                "File": save(picture, f"neck{series.label}{state.title()}"),
                "Caption": f"First echo, under the edges of {all_series[0].label}.",
            }


def _fields(results: Results, view: View, inside: Planes, save: Save) -> Iterator[JsonObject]:
    calibration = results.calibration
    fields = []
    if calibration.transmit:
        fields.append(("Transmit field", "B1", calibration.transmit.factor, _B1_WINDOW))
    if calibration.mt_transmit:
        fields.append(
            ("Transmit field of the MT pulse", "B1MT", calibration.mt_transmit.factor, _B1_WINDOW)
        )
    for one, field in zip(results.acquisition.series, calibration.receive, strict=False):
        fields.append(
            (f"Receive field, {one.label}", f"receive{one.label}", field.gain, _RECEIVE_WINDOW)
        )
    lines = [(view.outline(inside), _WHITE)]
    for title, key, volume, window in fields:
        picture = view.picture(
            [100 * volume.extended_to(own) for own in view.grids()], window, "viridis", lines
        )
        yield {"Title": title, "File": save(picture, key), "Scale": _scale(window, "viridis", "%")}


def _outlined(template: Template) -> tuple[Volume, Volume]:
    """Return a template's white matter and its brain, each above one half within."""
    image, border = template.image, _WHITE_BORDER * template.white_level
    return image.with_data(image.data / np.float32(2 * border)), template.mask


def _anatomy(results: Results, view: View, inside: Planes, save: Save) -> Iterator[JsonObject]:
    anatomy = results.brain.anatomy
    if results.brain.mask is None:
        return
    planes = view.cut(results.maps[anatomy.source] if anatomy else results.estimates.intercepts[0])
    window = _grey_window(planes, inside)
    lines = [(view.outline(inside), _RED)]
    caption = "Red: brain mask."
    if anatomy:
        planes = [plane * own for plane, own in zip(planes, _tissue(results, view), strict=True)]
        white = view.outline(view.cut(anatomy.tissues.pure("WM", 0.5)))
        fluid = view.outline(view.cut(anatomy.tissues.pure("CSF", 0.5)))
        caption += " Blue: white matter. Yellow: CSF."
        lines = [(fluid, _YELLOW), (white, _BLUE), *lines]
    yield {
        "Title": "Mask and tissues",
        "File": save(view.picture(planes, window, "gray", lines), "tissues"),
        "Caption": caption,
    }
    for label, normalisation in results.brain.normalisations.items():
        lines = [
            (
                view.outline(
                    [resample(part, own, normalisation.to_template, 1) for own in view.grids()]
                ),
                colour,
            )
            for part, colour in zip(_outlined(normalisation.template), (_BLUE, _RED), strict=True)
        ]
        yield {
            "Title": label,
            "File": save(
                view.picture(planes, window, "gray", lines), f"space{label}".replace("+", "")
            ),
            "Caption": f"Brain and white matter of the template, after {normalisation.method}.",
        }
    if anatomy and not results.brain.normalisations:
        to_template = np.linalg.inv(anatomy.placement.matrix)
        lines = [
            (view.outline([prior.resampled(own, to_template) for own in view.grids()]), colour)
            for prior, colour in ((priors().white, _BLUE), (priors().brain, _RED))
        ]
        yield {
            "Title": "Template",
            "File": save(view.picture(planes, window, "gray", lines), "template"),
            "Caption": "Brain and white matter of the template, as the segmentation placed it.",
        }


def _mosaics(results: Results, view: View, inside: Planes, save: Save) -> Iterator[JsonObject]:
    brain, grid = results.brain, results.header.grid
    atlases = [atlas for atlas in brain.atlases if atlas.labels.any()]
    if not brain.anatomy and not atlases:
        return
    name = brain.anatomy.source if brain.anatomy else next(iter(results.maps))
    image, title = Volume(results.maps[name], grid), _STYLES[name][0]
    _, top = _grey_window(view.cut(image.data), inside)
    if brain.anatomy:
        frame, lesions = Box.around(brain.anatomy.tissues.brain, grid), brain.anatomy.lesions
        labels = np.zeros(grid.shape, bool) if lesions is None else lesions
        yield {
            "Title": f"{title} through the whole brain",
            "File": save(mosaic(image, labels, frame, frame.slices[0], top), "mosaic"),
            "Caption": "From the bottom up." + ("" if lesions is None else " Red: lesions."),
        }
    for atlas in atlases:
        own = Box.around(atlas.labels > 0, grid)
        frame = own if brain.mask is None else Box.around(brain.mask | (atlas.labels > 0), grid)
        yield {
            "Title": f"Regions of {atlas.title}",
            "File": save(
                mosaic(image, atlas.labels, frame, own.slices[0], top), f"seg{atlas.title}"
            ),
            "Caption": f"On {title}, as the regional table takes them.",
        }


def _noise(results: Results, view: View, inside: Planes, save: Save) -> Iterator[JsonObject]:
    noise, label = results.calibration.noise[0], results.acquisition.series[0].label
    window = (0, 2 * noise.sigma)
    lines = [(view.outline(inside), _WHITE)]
    planes = [noise.field.extended_to(own) for own in view.grids()]
    yield {
        "Title": f"Thermal noise of {label}",
        "File": save(view.picture(planes, window, "viridis", lines), "sigma"),
        "Scale": _scale(window, "viridis", ""),
        "Caption": f"σ ({noise.source}). Acceleration and normalisation raise it in the centre.",
    }


PICTURES = {
    "Maps": _maps,
    "Motion": _alignment,
    "Neck": _neck,
    "Fields": _fields,
    "Anatomy": _anatomy,
    "Regions": _mosaics,
    "Fit": _noise,
}


def draw_pictures(results: Results, section: str, save: Save) -> list[JsonObject]:
    """Return the figures of one of the sections in PICTURES."""
    view = View(results.excerpts.planes)
    inside = [region_of_interest(results, box).data for box in view.boxes.values()]
    return list(PICTURES[section](results, view, inside, save))
