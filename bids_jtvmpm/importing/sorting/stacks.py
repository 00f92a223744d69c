"""Split gradient-echo series into stacks of echoes, each with its phase and other parts."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...grouping import grouped
from ..scanned_series import ScannedImage, ScannedSeries, nearest
from .mt_state import mt_state

# The decimals to which values are rounded before they are compared.
_ECHO_TIME_DECIMALS = 7  # of a second
_REPETITION_TIME_DECIMALS = 6  # of a second
_ANGLE_DECIMALS = 3  # of a degree


@dataclass(eq=False)
class Stack:
    """The magnitude (or else the real) echoes of one contrast in a series, and the other parts."""

    series: ScannedSeries
    images: list[ScannedImage]
    mt: bool | None
    parts: list[tuple[ScannedSeries, list[ScannedImage]]] = field(default_factory=list)

    @property
    def times(self) -> tuple[float, ...]:
        """The echo times in seconds."""
        return _times(self.images)

    @property
    def excitation(self) -> tuple[float, float]:
        """The flip angle in degrees and the repetition time in seconds, 0 if unknown."""
        return _excitation(self.images[0])

    @property
    def t1_weighting(self) -> float:
        """α² / TR, which is lowest for PDw."""
        angle, repetition_time = self.excitation
        return angle**2 / (repetition_time or 1)

    @property
    def contrast(self) -> tuple[tuple[float, float], bool | None]:
        """The excitation and the MT state."""
        return self.excitation, self.mt

    @property
    def filters(self) -> tuple[str, ...]:
        """What tells Siemens' reconstructions of one scan apart."""
        return self.images[0].filters

    @property
    def size(self) -> int:
        """The voxels of all echoes."""
        return sum(math.prod(image.shape) for image in self.images)

    def echo_number(self, image: ScannedImage) -> int:
        """Return the place of an image's echo time among those of the stack, from 1."""
        return self.times.index(_echo_time(image)) + 1

    def leave(self, reason: str) -> None:
        """Keep the stack and its other parts out of the dataset."""
        self.series.leave(reason)
        for series, _ in self.parts:
            series.leave(reason)

    def give_way(self, reason: str) -> None:
        """Keep them out for a repeat, which the table warns of."""
        self.leave(reason)
        self.series.give_way(reason)


def _echo_time(image: ScannedImage) -> float:
    return round(image.header.get("EchoTime", 0), _ECHO_TIME_DECIMALS)


def _times(images: Sequence[ScannedImage]) -> tuple[float, ...]:
    return tuple(_echo_time(image) for image in images)


def _excitation(image: ScannedImage) -> tuple[float, float]:
    angle = image.header.get("FlipAngle", 0)
    repetition_time = image.header.get("RepetitionTimeExcitation", 0)
    return round(angle, _ANGLE_DECIMALS), round(repetition_time, _REPETITION_TIME_DECIMALS)


def _by_contrast(images: Sequence[ScannedImage]) -> list[list[ScannedImage]]:
    """Group images by part, reconstruction and contrast, and sort each group by echo time."""

    def key(image: ScannedImage) -> tuple[object, ...]:
        return image.part, image.filters, _excitation(image), image.header.get("MTState", False)

    return [sorted(group, key=_echo_time) for group in grouped(images, key)]


def _note_shortfall(series: ScannedSeries, images: Sequence[ScannedImage]) -> None:
    """Say where a stack is smaller than was planned. What is there is still good."""
    if "Images" in series.rule:
        return
    last = max(image.header.get("EchoNumber", 1) for image in images) - series.computed_images
    planned = series.protocol.echoes if series.protocol else 0
    echoes = max(planned, last)
    if len(series.magnitudes) < echoes:
        series.why.append(f"warning: only {len(series.magnitudes)} of {echoes} echoes are here")


def _by_station(images: Sequence[ScannedImage]) -> list[list[ScannedImage]]:
    """Group the images of one series by their slab, if those lie apart."""
    slabs = grouped(images, lambda image: tuple(image.centre.round(1)))
    pairs = itertools.combinations((slab[0] for slab in slabs), 2)
    return [list(images)] if any(one.overlaps(other) for one, other in pairs) else slabs


def _check_not_cut(series: ScannedSeries, images: Sequence[ScannedImage]) -> None:
    """Refuse an image that goes on where another of the same echo ends."""
    for one, other in itertools.permutations(images, 2):
        if _echo_time(one) != _echo_time(other):
            continue
        start = (np.linalg.inv(one.affine) @ other.affine)[:3]
        follows = any(np.allclose(start, np.c_[np.eye(3), k], atol=0.1) for k in np.diag(one.shape))
        if follows:
            raise series.refusal(
                f"the converter has cut a volume into {one.path.name} and {other.path.name}, as "
                "it does if a field such as StudyTime differs between the slices",
                "Import the DICOM files instead",
            )


def split(series: ScannedSeries, session: Sequence[ScannedSeries]) -> list[Stack]:
    """Return the stacks of a series: one, as a rule, and none if it holds only phase."""
    contrasts = _by_contrast(series.magnitudes)
    for images in contrasts:
        _check_not_cut(series, images)
    groups = [station for images in contrasts for station in _by_station(images)]
    for images in groups:
        if len(images) > 1:
            series.require(images, EchoTime="seconds, one for each image")
        if len(set(_times(images))) < len(images):
            series.leave(
                "several images share an echo time, as in a time series, uncombined coils or "
                "crossing slabs; if they differ in contrast, list their FlipAngle or MTState in "
                "the rules, or pick some as Images"
            )
            return []
        if len({image.shape for image in images}) > 1:
            raise series.refusal("its echoes differ in size, so a slice is missing")
        _note_shortfall(series, images)
    return [Stack(series, images, mt_state(series, images[0], session)) for images in groups]


def _can_take(stack: Stack, series: ScannedSeries, images: Sequence[ScannedImage]) -> bool:
    """Tell whether images of one part can come from the scan of a stack that lacks this part."""
    first = images[0]
    return (
        stack.series.protocol_name == series.protocol_name
        and stack.excitation == _excitation(first)
        and stack.images[0].shape == first.shape
        and stack.images[0].overlaps(first)
        and stack.images[0].part != first.part
        and len(set(_times(images)) & set(stack.times)) == len(images)
        and (bool(stack.mt) or not first.header.get("MTState"))
        and all(attached[0].part != first.part for _, attached in stack.parts)
    )


def _magnitudes_of(
    series: ScannedSeries, images: Sequence[ScannedImage], stacks: Sequence[Stack]
) -> Stack | None:
    """Return the stack to which images of another part belong: the nearest, filtered alike."""
    fitting = [stack for stack in stacks if _can_take(stack, series, images)]
    # Scanners send the phase after the magnitude, and never with a normalised intensity.
    before = [stack for stack in fitting if stack.series.position <= series.position]
    closest = nearest((stack.series for stack in before or fitting), series)
    if closest is None:
        return None
    twins = [
        stack for stack in fitting if stack.series is closest or stack.series.time == closest.time
    ]
    filters = images[0].filters
    return max(twins, key=lambda stack: (stack.filters == filters, stack.series is closest))


def _stands_alone(real: Stack, stacks: Sequence[Stack]) -> bool:
    """Tell whether real images have their imaginary ones, and no magnitudes show the same."""
    has_twin = any(
        (stack.excitation, stack.times) == (real.excitation, real.times)
        and stack.images[0].overlaps(real.images[0])
        for stack in stacks
    )
    is_complex = any(own[0].part == "imag" and _times(own) == real.times for _, own in real.parts)
    return is_complex and not has_twin


def attach_parts(scans: Sequence[ScannedSeries], stacks: Sequence[Stack]) -> list[Stack]:
    """Give the phase, real and imaginary images to the stacks of their magnitudes.

    Returns the stacks, and one more for each real and imaginary pair that has no magnitudes.
    """
    others = [
        (series, images)
        for series in scans
        for contrast in _by_contrast([image for image in series.images if image.part != "mag"])
        for images in _by_station(contrast)
    ]
    reals: list[Stack] = []
    for series, images in sorted(others, key=lambda pair: pair[1][0].part != "real"):
        if stack := _magnitudes_of(series, images, [*stacks, *reals]):
            stack.parts.append((series, images))
        elif images[0].part == "real" and len(set(_times(images))) == len(images):
            reals.append(Stack(series, images, mt_state(series, images[0], scans)))
    stacks = [*stacks, *(real for real in reals if _stands_alone(real, stacks))]
    used = {series for stack in stacks for series, _ in [(stack.series, None), *stack.parts]}
    for series, images in others:
        if series not in used and not series.magnitudes:
            series.leave(f"{images[0].part} images without their magnitudes")
    return stacks
