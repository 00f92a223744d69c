"""Say what really ran, for sidecars and for the report."""

import dataclasses
from pathlib import Path

from ..bids.json_files import JsonObject
from ..derivatives.folder import source_uris
from ..derivatives.names import MAPS
from ..derivatives.sidecars import basic_sidecar, correction
from ..geometry.registration import Alignment
from ..geometry.slicewise import slicewise_axis
from ..physics.maps import MT_CONSTANTS
from ..report.methods import ALGORITHMS
from .results import Results

_MAP_TITLES = {
    "R1": "Longitudinal relaxation rate.",
    "R2star": "Effective transverse relaxation rate.",
    "MTsat": "Magnetisation transfer saturation.",
    "MTR": "Magnetisation transfer ratio.",
    "M0": "Signal amplitude, not calibrated.",
}
_JTV_PAPER = "Balbastre et al. 2020, Joint total variation ESTATICS, MICCAI"
_ESTATICS_PAPER = "Weiskopf et al. 2014, Front. Neurosci. 8:278"
_MOVED = {
    "model": "inside the model",
    "sinc": "by sinc reslicing",
    "cubic": "by third-order reslicing",
}


def _motion(alignment: Alignment) -> JsonObject:
    return {
        "Status": alignment.status,
        "ShiftMillimetres": round(alignment.shift_mm, 3),
        "RotationDegrees": round(alignment.rotation_degrees, 3),
    }


def _registration(results: Results) -> JsonObject:
    words = {
        "still": "too little motion to correct",
        "failed": "FAILED, aligned by headers",
        "skipped": "aligned by headers",
    }
    calibration, details, by_series = results.calibration, [], {}
    for k, series in enumerate(results.acquisition.series[1:], 1):
        alignment, resampling = calibration.motion[k], results.recipe.entries[k].resampling
        detail = words.get(alignment.status, f"motion corrected {_MOVED[resampling]}")
        if calibration.warps[k]:
            detail = "resliced with its warp"
        details.append(f"{series.label}: {detail}")
        by_series[series.label] = _motion(alignment) | {"Resampling": resampling}
    ran = any(one.registered for one in calibration.motion[1:])
    return correction(ran, "; ".join(details) or "a single series", Series=by_series)


def _nonrigid(results: Results) -> JsonObject:
    words = {"warped": "warped", "still": "too little to correct", "failed": "FAILED, rigid alone"}
    pairs = zip(results.acquisition.series, results.calibration.bends, strict=True)
    bends = {series.label: bend for series, bend in pairs if bend}
    detail = "; ".join(f"{label}: {words[bend.status]}" for label, bend in bends.items())
    return correction(
        any(results.calibration.warps),
        detail or "no neck to align",
        Model="B-spline" if slicewise_axis(results.header.grid) is None else "slice-wise",
    )


def corrections(results: Results) -> JsonObject:
    """Return each correction, whether it was applied, and how or why not."""
    plan, settings = results.acquisition, results.settings
    transmit = results.calibration.transmit
    no_b1 = {"none": "--b1 none", "unicort": "UNICORT was skipped"}.get(
        settings.b1, "no B1 scan used"
    )
    steps = {
        "Registration": _registration(results),
        "ReceiveField": correction(
            plan.receive, plan.receive[0].kind if plan.receive else "no usable calibration scans"
        ),
    }
    if settings.nonrigid:
        steps["Nonrigid"] = _nonrigid(results)
    if "R1" not in results.estimates.maps:
        return steps
    steps["TransmitField"] = correction(False, f"{no_b1}, so the maps are uncorrected")
    if transmit:
        detail = transmit.details["Method"]
        if transmit.details.get("Unwarped"):
            detail += ", unwarped"
        if transmit.details.get("NotCleaned"):
            detail += ", not cleaned"
        if plan.unicort:
            detail += ", its overall level assumed"
        steps["TransmitField"] = correction(
            True, detail, **transmit.details, Registration=_motion(transmit.alignment)
        )
    steps["Spoiling"] = correction(False, "not asked for")
    if plan.spoiling:
        steps["Spoiling"] = correction(
            True, settings.shaping()["spoiling"], **dataclasses.asdict(plan.spoiling)
        )
    if "MTsat" in results.estimates.maps:
        model = settings.mt_b1_model
        constant = settings.mt_b1_constant or MT_CONSTANTS[model]
        steps["MTsatTransmitField"] = correction(False, "--mt-b1-model none" if transmit else no_b1)
        if transmit and model != "none":
            detail = f"{model.title()} model, C = {constant:g}"
            if plan.mt_transmit:
                detail += ", with the MT pulse's own B1 map"
            steps["MTsatTransmitField"] = correction(True, detail, Model=model, Constant=constant)
    return steps


def protocol(results: Results) -> list[JsonObject]:
    """Return each series as we understood it, in BIDS keys and units."""
    rows = []
    calibration = results.calibration
    for series, noise, grid in zip(
        results.acquisition.series, calibration.noise, calibration.grids, strict=True
    ):
        row: JsonObject = {"Series": series.label, "EchoTime": list(series.echo_times)}
        if contrast := series.contrast:
            row |= {
                "FlipAngle": contrast.flip_angle,
                "MTState": contrast.mt,
                "RepetitionTimeExcitation": contrast.repetition_time,
            }
        if series.voltage_factor != 1:
            row["VoltageFactor"] = round(series.voltage_factor, 4)
        row |= {"Repeats": series.repeats} if series.repeats else {}
        row["VoxelSize"] = [round(float(size), 3) for size in grid.spacing[::-1]]
        row |= {"Sigma": noise.sigma, "SigmaSource": noise.source}
        rows.append(
            row | {"Channels": noise.channels.count, "ChannelsSource": noise.channels.source}
        )
    return rows


def fit(results: Results) -> JsonObject:
    """Return how the intercepts and R2* were estimated."""
    recipe, estimates, preparation = results.recipe, results.estimates, results.preparation
    labels = [series.label for series in results.acquisition.series]
    record: JsonObject = {
        "Method": recipe.method,
        "Likelihood": recipe.likelihood,
        "Pilot": recipe.pilot and recipe.pilot.method,
        "Resampling": recipe.resampling,
        "Refit": recipe.refit,
        "WienerFilter": recipe.filters,
    }
    if estimates.lambdas:
        source = "--lambda" if recipe.lambdas else "default"
        if recipe.lambdas == "auto":
            source = "cross-validation"
        record |= {"Lambda": list(estimates.lambdas), "LambdaSource": source}
        record["DataWeight"] = dict(zip(labels, preparation.weights, strict=True))
        record["Condensed"] = dict.fromkeys(labels, False)  # for scripts that read this key
        record["PointSpread"] = {
            label: "2D slices" if "box" in entry.point_spread else "a cropped k-space"
            for label, entry in zip(labels, recipe.entries, strict=True)
            if entry.point_spread
        }
    for key in ("Sigma", "Channels"):
        record[key] = {row["Series"]: row[key] for row in protocol(results)}
    record["Downweighted"] = dict.fromkeys(labels, 0)
    for label, disagreement in zip(labels, preparation.disagreements, strict=True):
        if disagreement and disagreement.notable and recipe.weighs_series:
            record["Downweighted"][label] = round(disagreement.share, 3)
    return record | {
        "DecayFitted": "R2star" in estimates.maps,
        "Converged": estimates.converged,
        "Objective": list(estimates.objective),
    }


def map_sidecar(
    results: Results, root: Path, name: str, description: str, units: str
) -> JsonObject:
    """Return the sidecar of a map or intercept, with only the corrections that bear on it."""
    plan, settings = results.acquisition, results.settings
    own_steps = {
        "R1": ["TransmitField", "Spoiling"],
        "M0": ["TransmitField"],
        "MTsat": ["MTsatTransmitField"],
    }.get(name, [])
    bearing = ["Registration", "Nonrigid", "ReceiveField", *own_steps]
    steps = {key: step for key, step in corrections(results).items() if key in bearing}
    used_b1 = any(
        steps.get(key, {}).get("Applied") for key in ("TransmitField", "MTsatTransmitField")
    )
    unused = [plan.mask]
    if plan.transmit and not used_b1:
        unused += plan.transmit.files()
    if plan.mt_transmit and not (used_b1 and name == "MTsat"):
        unused += plan.mt_transmit.files()
    if name in ("M0", "S0") and not plan.decays:
        description += " With one echo per series it keeps its T2* weighting."
    algorithm = ALGORITHMS[results.recipe.method]
    if results.recipe.refit:
        algorithm += ", then a guided refit"
    optional = {
        "MagneticFieldStrength": plan.field_strength,
        "SmallAngleApproximation": settings.small_angle if own_steps else None,
    }
    return basic_sidecar(
        description,
        Units=units,
        SkullStripped=False,
        Sources=source_uris(
            root, settings.derivatives, (path for path in plan.files() if path not in unused)
        ),
        EstimationAlgorithm=algorithm,
        EstimationReference=_JTV_PAPER if results.recipe.has_prior else _ESTATICS_PAPER,
        **{key: value for key, value in optional.items() if value is not None},
        **fit(results),
        Protocol=protocol(results),
        Corrections=steps,
    )


def parameter_sidecar(results: Results, root: Path, name: str) -> JsonObject:
    """Return the sidecar of one of MAPS."""
    description = f"{_MAP_TITLES[name]} 0 marks voxels with no value."
    return map_sidecar(results, root, name, description, MAPS[name][1])
