"""Pictures of a group's mean maps."""

import base64
import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..anatomy.smoothing import SMOOTHED_TISSUES
from ..bids.json_files import JsonObject
from ..derivatives.names import MAPS, group_image, group_mask
from ..errors import InputError
from ..images.reading import read_volume
from ..report.planes import View, colour_stops
from .mean_maps import SmoothedGroup

_COLOURS = "viridis"


def draw_means(root: Path, group: SmoothedGroup) -> Iterator[JsonObject]:
    """Yield a picture per map: the mean of each tissue within its explicit mask."""
    try:
        masks = [read_volume(root / group_mask(group.space, one)) for one in SMOOTHED_TISSUES]
    except InputError:  # an empty mask: the acquisitions have no voxel in common
        return
    view = View.around((masks[0].data + masks[1].data) > 0, masks[0].grid)
    for name, (_, unit) in MAPS.items():
        paths = [root / group_image(group.space, one, "mean", name) for one in SMOOTHED_TISSUES]
        if not paths[0].is_file():
            continue
        mean = read_volume(paths[0]).data * masks[0].data
        mean += read_volume(paths[1]).data * masks[1].data
        low, high = np.percentile(mean[mean != 0], [1, 99]) * [0.9, 1.05]
        planes = [np.where(plane == 0, np.nan, plane) for plane in view.cut(mean)]
        stream = io.BytesIO()
        view.picture(planes, (low, high), _COLOURS).save(stream, "JPEG", quality=85)
        yield {
            "Title": name.replace("star", "*"),
            "Source": f"data:image/jpeg;base64,{base64.b64encode(stream.getvalue()).decode()}",
            "Low": low,
            "High": high,
            "Units": unit.replace("percent", "%").replace("1/s", "s⁻¹"),
            "Colours": colour_stops(_COLOURS),
        }
