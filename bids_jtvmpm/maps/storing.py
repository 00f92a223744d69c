"""Give the maps the very values that their files will hold."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import repeat

from ..derivatives.stored_maps import ERROR_BITS, MAP_BITS, round_unbiased
from ..kernels.rounding import round_to_bits
from .mapping import Estimates
from .slab_profile import SlabEdges


def prepare_for_storage(estimates: Estimates, edges: Sequence[SlabEdges], threads: int) -> None:
    """Round all in place, and take the slices at a slab's ``edges`` out of the unbiased values."""
    for unbiased in estimates.unbiased.values():
        for edge in edges:
            unbiased.swapaxes(0, edge.axis)[list(edge.slices)] = 0
    errors = list(estimates.errors.values())
    if estimates.unbiased_errors is not estimates.errors:
        errors += estimates.unbiased_errors.values()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(round_to_bits, errors, repeat(ERROR_BITS)))
        if estimates.regularised:
            volumes = [*estimates.maps.values(), *estimates.intercepts]
            list(pool.map(round_to_bits, volumes, repeat(MAP_BITS)))
            list(pool.map(round_unbiased, repeat(estimates.by_map()), estimates.maps))
