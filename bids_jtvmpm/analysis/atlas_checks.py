"""Findings about where the regions of an atlas have landed."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from ..anatomy.templates.spaces import Atlas
from ..findings import Finding
from ..geometry.volume import Volume
from ..quality import limits
from ..quality.fast_decay import fast_decay_findings
from .regions import Regions
from .stored import Stored

_MOST_NAMED = 8  # regions in one finding
_NOTABLE_MISS = 0.3  # of a region; see limits.IN_CSF
_OUTLINE_VOXELS = 100  # across the grid, which suffice to tell what lies deep within the regions
_FREESURFERS_WHITE = re.compile(r".*Cerebral-White-Matter|wm-[lr]h-")


def off_white_matter(
    title: str, regions: Regions, names: Mapping[int, str], stored: Stored
) -> Iterator[Finding]:
    """Yield a warning if FreeSurfer's WM, which only its header has placed, misses ours."""
    own = [regions[k].voxels for k in regions if _FREESURFERS_WHITE.match(names.get(k, ""))]
    if own and stored.is_segmented:
        white = stored.image(stored.names.probability("WM")).take(np.concatenate(own))
        if white.size and limits.ON_WHITE.level(percent := 100 * float(np.mean(white > 0.5))):
            yield Finding(
                "warn",
                "regions_misplaced",
                f"Only {percent:.0f} % of the white matter of {title} lies on that of the maps.",
                "Only its header places it, and the head lay differently for the T1w image.",
                "Run again with --anatomy, which registers that image.",
            )


def pd_outside_brain(title: str, regions: Regions, stored: Stored) -> Iterator[Finding]:
    """Yield a note if most of a region lies where PD is not calibrated."""
    if "PD" not in stored.maps or (brain := stored.brain) is None:
        return
    if any(2 * brain.take(one.voxels).sum() < len(one.voxels) for one in regions.values()):
        text = (
            f"Regions of {title} lie outside the brain. Do not use their PD, whose receive field "
            "is only extrapolated there."
        )
        yield Finding("note", "pd_extrapolated", text)


def fast_decay(labels: np.ndarray, stored: Stored) -> Iterator[Finding]:
    """Warn of a decay that is too fast, if there is no brain in which the maps were judged."""
    if stored.brain is None and (too_fast := stored.mask(stored.names.fast_decay)) is not None:
        grid = stored.grid
        region = Volume(labels > 0, grid).thinned(grid.extent / _OUTLINE_VOXELS)
        if region.data.any():
            r2star = Volume(stored.maps["R2star"].values, grid)
            findings = fast_decay_findings(too_fast, r2star, region, is_tabulated=True)
            yield from (finding for finding in findings if finding.level == "warn")


def nowhere(atlas: Atlas) -> Finding:
    """Return the warning for an atlas none of whose regions has a voxel."""
    return Finding(
        "warn",
        "regions_misplaced",
        f"No region of {atlas.title} lies in {'the brain' if atlas.space else 'the maps'}.",
        "The atlas is in another space than its name says.",
        "Name its space in the file's name, and run again.",
    )


def landing(
    title: str, names: Mapping[int, str], missed: Mapping[int, float], normalisation: str | None
) -> Iterator[Finding]:
    """Yield a finding about the regions that have ``missed`` their tissue."""
    worst_first = sorted(missed, key=lambda label: -missed[label])
    bad = [label for label in worst_first if missed[label] > _NOTABLE_MISS]
    if not bad:
        return
    named = [f"{names.get(label, label)} ({missed[label]:.0%})" for label in bad[:_MOST_NAMED]]
    more = f" and {len(bad) - _MOST_NAMED} more" if len(bad) > _MOST_NAMED else ""
    remedy = "Look at them in the report, and leave out those that miss their structure."
    if normalisation == "affine":
        remedy = "Run again without --normalisation affine."
    yield Finding(
        limits.IN_CSF.level(100 * missed[bad[0]]) or "note",
        "regions_misplaced",
        f"Much of these regions of {title} fell into CSF: {', '.join(named)}{more}.",
        "The atlas does not follow this brain's atrophy, or is in another space. The CSF is left "
        "out of the table, but what remains may be only part of the structure.",
        remedy,
    )
