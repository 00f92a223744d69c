"""Typical values in healthy adults, for plausibility checks only.

Rounded from Cooper et al. 2020 and Marques et al. 2010. MTsat scales with the MT pulse.
"""

_TYPICAL = {
    3: {
        "R1_WM": (0.85, 1.2), "R1_GM": (0.55, 0.75), "R2star_WM": (19, 21), "R2star_GM": (15, 20),
        "MTsat_WM": (1.5, 1.5), "MTsat_GM": (0.8, 1.0), "PD_WM": (69, 72), "PD_GM": (76, 83),
    },
    7: {
        "R1_WM": (0.87, 0.89), "R1_GM": (0.52, 0.52), "R2star_WM": (37, 37), "R2star_GM": (30, 30),
        "PD_WM": (69, 69), "PD_GM": (76, 83),
    },
}  # fmt: skip


def typical_values(tesla: float | None) -> dict[str, tuple[float, float]]:
    """Return ranges by metric, or none for another or unknown field strength."""
    return dict(_TYPICAL.get(round(tesla or 0), {}))
