"""What each quality figure means, and how large a difference in it matters."""

DESCRIPTIONS = {
    "overall": "Median of the map over the brain, else the tissue, in the map's unit",
    "clipped": "Share of the brain, else the tissue, at the first echo's highest value",
    "snr": "Median first echo of the reference series over its sigma, in WM, else in the tissue",
    "chi2": "Reduced chi-squared of an unregularised fit; 1 if noise alone explains the residuals",
    "invalid_share": "Share of the brain, else the tissue, in which some map has no value",
    "b1_median": "Median transmit field in the brain, else the tissue, in percent",
    "b1_low": "2nd percentile of the transmit field there, in percent",
    "b1_high": "98th percentile of the transmit field there, in percent",
    "b1_coverage": "Share of the tissue in which the transmit field was measured, not filled in",
    "template_match": "Correlation of the placed template with the segmented map",
    "brain_ml": "Volume of the brain mask in ml",
    "iterations": "Iterations of the solver",
    "sigma": "Noise standard deviation of the series, in the unit of its images",
    "motion_mm": "Shift of the series against the reference, at the centre of the brain, in mm",
    "motion_deg": "Rotation of the series against the reference, in degrees",
    "mdi": "Motion degradation index: SD in WM of the series' own log-linear R2*, in 1/s",
    "ghost": "Signal in the air beside the head, in percent of the tissue's",
    "misfit": "Residual of the series' worst echo over that of the typical echo",
    "R1": "Median R1 of the tissue, in 1/s",
    "R2star": "Median R2* of the tissue, in 1/s",
    "MTsat": "Median MTsat of the tissue, in percent",
    "PD": "Median PD of the tissue, in percent",
}
# Figures whose healthy value is near zero need an absolute scale.
_NEGLIGIBLE = {
    "motion": 0.3,
    "ghost": 0.5,
    "invalid": 0.005,
    "clipped": 0.005,
    "iterations": 2.0,
    "misfit": 0.05,
    "chi2": 0.05,
    "MTsat_CSF": 0.03,
    "R2star_CSF": 0.5,
}


def describe(metric: str) -> str:
    """Return the meaning of a metric such as ``snr``, ``mdi_T1w`` or ``R1_WM``."""
    family, _, member = metric.rpartition("_")
    return DESCRIPTIONS.get(metric) or f"{DESCRIPTIONS.get(family, family)} ({member})"


def resolution(metric: str, typical: float) -> float:
    """Return the least spread that is assumed for a figure when looking for outliers."""
    absolute = [value for prefix, value in _NEGLIGIBLE.items() if metric.startswith(prefix)]
    return max([0.02 * abs(typical), *absolute]) or 1.0
