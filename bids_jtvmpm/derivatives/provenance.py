"""Say what really ran, for sidecars and for the report."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path

from ..anatomy.proton_density import WHITE_MATTER_PERCENT
from ..physics.maps import MT_CONSTANTS
from ..pipeline.results import Record, Results
from ..space.registration import Alignment
from ..version import __version__
from .names import MAPS
from .records import FORMAT_VERSION

ALGORITHMS = {
    "jtv": "ESTATICS with a joint total variation prior",
    "tikhonov": "ESTATICS with a Tikhonov prior",
    "nlls": "ESTATICS by voxel-wise non-linear fitting",
    "loglin": "ESTATICS by weighted log-linear fitting",
}
_MAP_TITLES = {
    "R1": "Longitudinal relaxation rate.",
    "R2star": "Effective transverse relaxation rate.",
    "MTsat": "Magnetisation transfer saturation.",
    "PD": "Proton density relative to water, calibrated within the brain.",
    "MTR": "Magnetisation transfer ratio.",
    "M0": "Signal amplitude, not calibrated.",
}
_REFERENCES = {
    True: "Balbastre et al. 2020, Joint total variation ESTATICS, MICCAI",
    False: "Weiskopf et al. 2014, Front. Neurosci. 8:278",
}


def _step(applied: object, detail: str, **values: object) -> Record:
    return {"Applied": bool(applied), "Detail": detail, **values}


def _motion(alignment: Alignment) -> Record:
    return {
        "Status": alignment.status,
        "ShiftMillimetres": round(alignment.shift_mm, 3),
        "RotationDegrees": round(alignment.rotation_degrees, 3),
    }


def _registration(results: Results) -> Record:
    labels = [series.label for series in results.acquisition.series]
    motion = dict(zip(labels[1:], results.calibration.motion[1:], strict=True))
    moved = "inside the model" if results.estimates.lambdas else "by reslicing"
    words = {
        "moved": f"motion corrected {moved}",
        "still": "too little motion to correct",
        "failed": "FAILED, aligned by headers",
        "skipped": "aligned by headers",
    }
    detail = "; ".join(f"{label}: {words[one.status]}" for label, one in motion.items())
    ran = any(one.status in ("moved", "still") for one in motion.values())
    return _step(
        ran, detail or "a single series", Series={k: _motion(v) for k, v in motion.items()}
    )


def corrections(results: Results) -> Record:
    """Return each correction, whether it was applied, and how or why not."""
    plan, settings, transmit = (
        results.acquisition,
        results.settings,
        results.calibration.transmit,
    )
    no_b1 = "--b1 none" if settings.b1 == "none" else "no B1 scan"
    steps = {
        "Registration": _registration(results),
        "ReceiveField": _step(
            plan.receive, plan.receive[0].kind if plan.receive else "no usable calibration scans"
        ),
    }
    if "R1" not in results.maps:
        return steps
    steps["TransmitField"] = _step(False, f"{no_b1}, so the maps are uncorrected")
    if transmit:
        detail = transmit.details["Method"] + ", unwarped" * transmit.details.get("Unwarped", False)
        steps["TransmitField"] = _step(
            True, detail, **transmit.details, Registration=_motion(transmit.alignment)
        )
    steps["Spoiling"] = _step(False, "not asked for")
    if plan.spoiling:
        steps["Spoiling"] = _step(
            True, settings.shaping()["spoiling"], **dataclasses.asdict(plan.spoiling)
        )
    if "MTsat" in results.maps:
        model, constant = (
            settings.mt_b1_model,
            settings.mt_b1_constant or MT_CONSTANTS[settings.mt_b1_model],
        )
        steps["MTsatTransmitField"] = _step(False, "--mt-b1-model none" if transmit else no_b1)
        if transmit and model != "none":
            detail = f"{model.title()} model, C = {constant:g}"
            steps["MTsatTransmitField"] = _step(True, detail, Model=model, Constant=constant)
    calibrated = f"smooth field removed, WM set to {WHITE_MATTER_PERCENT:g} %"
    reason = results.regions.skipped.get("PD", calibrated if transmit else no_b1)
    return steps | {"PDCalibration": _step("PD" in results.maps, str(reason))}


def protocol(results: Results) -> list[Record]:
    """Return each series as we understood it, in BIDS keys and units."""
    rows = []
    for series, noise in zip(results.acquisition.series, results.calibration.noise, strict=True):
        row: Record = {"Series": series.label, "EchoTime": list(series.echo_times)}
        if contrast := series.contrast:
            row |= {
                "FlipAngle": contrast.flip_angle,
                "MTState": contrast.mt,
                "RepetitionTimeExcitation": contrast.repetition_time,
            }
        rows.append(row | {"Sigma": noise.sigma, "SigmaSource": noise.source})
    return rows


def fit(results: Results) -> Record:
    """Return how the intercepts and R2* were estimated."""
    settings, estimates = results.settings, results.estimates
    record: Record = {
        "Method": settings.method,
        "Likelihood": settings.likelihood,
        "Refit": settings.refit,
    }
    if estimates.lambdas:
        source = (
            "cross-validation"
            if settings.lambdas == "auto"
            else "--lambda"
            if settings.lambdas
            else "default"
        )
        record |= {"Lambda": list(estimates.lambdas), "LambdaSource": source}
        labels = [series.label for series in results.acquisition.series]
        record["DataWeight"] = dict(zip(labels, estimates.weights, strict=True))
    record["Sigma"] = {row["Series"]: row["Sigma"] for row in protocol(results)}
    return record | {
        "DecayFitted": "R2star" in estimates.maps,
        "Converged": estimates.converged,
        "Objective": list(estimates.objective),
    }


def sources(root: Path, paths: Iterable[Path]) -> list[str]:
    """Return the BIDS URIs of those paths that lie in the raw dataset."""
    return [
        f"bids:raw:{path.relative_to(root).as_posix()}"
        for path in paths
        if path.is_relative_to(root)
    ]


def basic_sidecar(description: str, **fields: object) -> Record:
    """Return what every sidecar has."""
    return {
        "Description": description,
        **fields,
        "SoftwareVersions": f"bids-jtvmpm {__version__}",
        "FormatVersion": FORMAT_VERSION,
    }


def map_sidecar(results: Results, root: Path, name: str, description: str, units: str) -> Record:
    """Return the sidecar of a map or intercept, with only the corrections that bear on it."""
    plan, settings = results.acquisition, results.settings
    bearing = ["Registration", "ReceiveField"]
    bearing += {
        "R1": ["TransmitField", "Spoiling"],
        "M0": ["TransmitField"],
        "MTsat": ["MTsatTransmitField"],
        "PD": ["TransmitField", "PDCalibration"],
    }.get(name, [])
    steps = {key: step for key, step in corrections(results).items() if key in bearing}
    used_b1 = any(
        steps.get(key, {}).get("Applied") for key in ("TransmitField", "MTsatTransmitField")
    )
    unused = [*(plan.transmit.files() if plan.transmit and not used_b1 else []), plan.mask]
    if name in ("M0", "S0") and not plan.decays:
        description += " With one echo per series it keeps its T2* weighting."
    optional = {
        "MagneticFieldStrength": plan.field_strength,
        "SmallAngleApproximation": settings.small_angle if len(bearing) > 2 else None,
    }
    return basic_sidecar(
        description,
        Units=units,
        SkullStripped=False,
        Sources=sources(root, (path for path in plan.files() if path not in unused)),
        EstimationAlgorithm=ALGORITHMS[settings.method] + ", then a guided refit" * settings.refit,
        EstimationReference=_REFERENCES[bool(results.estimates.lambdas)],
        **{key: value for key, value in optional.items() if value is not None},
        **fit(results),
        Protocol=protocol(results),
        Corrections=steps,
    )


def parameter_sidecar(results: Results, root: Path, name: str) -> Record:
    """Return the sidecar of one of MAPS."""
    description = f"{_MAP_TITLES[name]} 0 marks voxels with no value."
    return map_sidecar(results, root, name, description, MAPS[name][1])
