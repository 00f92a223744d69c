"""Findings about the lesions, and about where the regions of an atlas have landed."""

from collections.abc import Iterator

from ..bids.json_files import JsonObject
from ..findings import Checks, Finding
from ..maps.results import Results
from ..quality import limits
from .atlas_regions import NativeAtlas

_MOST_NAMED = 8  # regions in one finding
_NOTABLE_MISS = 0.3  # of a region; see limits.IN_CSF
_NOTABLE_LESIONS_ML = 3.0  # healthy brains gave up to 2


def _landing(atlas: NativeAtlas, is_affine: bool) -> Iterator[Finding]:
    if not atlas.labels.any():
        yield Finding(
            "warn",
            "regions_misplaced",
            f"No region of {atlas.title} lies in {'the brain' if atlas.space else 'the maps'}.",
            "The atlas is in another space than its name says.",
            "Name its space in the file's name, and run again with --overwrite.",
        )
    worst_first = sorted(atlas.missed, key=lambda label: -atlas.missed[label])
    bad = [label for label in worst_first if atlas.missed[label] > _NOTABLE_MISS]
    if not bad:
        return
    named = [f"{atlas.name_of(label)} ({atlas.missed[label]:.0%})" for label in bad[:_MOST_NAMED]]
    more = f" and {len(bad) - _MOST_NAMED} more" if len(bad) > _MOST_NAMED else ""
    remedy = "Look at them in the report, and leave out those that miss their structure."
    if is_affine:
        remedy = "Run again with --overwrite, and without --normalisation affine."
    yield Finding(
        limits.IN_CSF.level(100 * atlas.missed[bad[0]]) or "note",
        "regions_misplaced",
        f"Much of these regions of {atlas.title} fell into CSF: {', '.join(named)}{more}.",
        "The atlas does not follow this brain's atrophy, or is in another space. The CSF is left "
        "out of the table, but what remains may be only part of the structure.",
        remedy,
    )


def _lesions(results: Results, metrics: JsonObject) -> Iterator[Finding]:
    millilitres = metrics.get("lesion_ml", 0)
    if millilitres > _NOTABLE_LESIONS_ML and not results.acquisition.lesion_mask:
        text = (
            f"{millilitres:.0f} ml of white matter look like lesions, and are kept out of the "
            "tissue values. This is no diagnosis; --lesion-mask replaces it."
        )
        yield Finding("note", "lesions", text)


def region_checks(results: Results, metrics: JsonObject) -> Checks:
    """Return the checks of the lesions and of each atlas."""
    is_affine = results.settings.normalisation == "affine"
    return {"the lesions": _lesions(results, metrics)} | {
        f"the atlas {atlas.title}": _landing(atlas, is_affine and bool(atlas.space))
        for atlas in results.brain.atlases
    }
