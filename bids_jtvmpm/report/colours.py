"""The colour maps of the report, and the style of its charts.

R1 and R2* follow the ISMRM's consensus on relaxometry (Fuderer et al. 2025, Magn Reson Med 93:490):
Crameri's Lipari and Navia, reversed for rates, on a nearly logarithmic scale. Black is missing.
"""

import contextlib
import functools
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.colors import Colormap

CONSENSUS = {"R1": "crameri:lipari_r", "R2star": "crameri:navia_r"}
_STEPS = 256
_CSS_STOPS = 24
_CHART_STYLE: Any = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "jtvmpm",
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "font.family": "sans-serif",
    "axes.edgecolor": "#8a93a0",
    "axes.prop_cycle": "cycler(color=['#0072b2', '#d55e00', '#009e73', '#cc79a7', '#e69f00'])",
}


@functools.cache
def colour_map(name: str) -> "Colormap":
    """Return the colours of ``R1`` or ``R2star`` for a window from 0, or else matplotlib's own."""
    import cmap  # both are slow to import, and planning never needs them
    from matplotlib import colormaps, colors

    if name not in CONSENSUS:
        return colormaps[name]
    # Linear up to 1/e of the window, which takes half of the colours, and logarithmic above.
    scaled = np.linspace(0, np.e, _STEPS)
    places = (np.minimum(scaled, 1) + np.log(np.maximum(scaled, 1))) / 2
    return colors.ListedColormap(cmap.Colormap(CONSENSUS[name])(places))


def colour_stops(name: str) -> list[str]:
    """Return a colour map as CSS colours."""
    colours = colour_map(name)(np.linspace(0, 1, _CSS_STOPS), bytes=True)
    return ["#" + bytes(rgba[:3]).hex() for rgba in colours]


def chart_style() -> contextlib.AbstractContextManager[None]:
    """Return the context in which a chart is drawn and saved."""
    import matplotlib as mpl

    return mpl.rc_context(_CHART_STYLE)
