"""Put the slices of a series into stacks and volumes, by their own positions."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...grouping import grouped
from .frames import Frame

_SAME_DEPTH = 0.01  # mm; slices that are closer lie at one position
_GAP_RATIO = 1.2  # a step between slices that is over this many times the least is a gap
_ALIGNED = 0.3  # pixels, by which the corners of a stack's slices may be out of line


class SliceStack(NamedTuple):
    """Parallel slices one above the other: their ``depths`` in mm, and the frames at each."""

    depths: list[float]
    frames: list[list[Frame]]

    @classmethod
    def of(cls, frames: Sequence[Frame]) -> "SliceStack":
        """Sort parallel frames by their depth."""
        stack, normal = cls([], []), frames[0].normal
        for frame in sorted(frames, key=lambda frame: normal @ frame.origin):
            if not stack.depths or normal @ frame.origin - stack.depths[-1] >= _SAME_DEPTH:
                stack.depths.append(float(normal @ frame.origin))
                stack.frames.append([])
            stack.frames[-1].append(frame)
        return stack

    def gap(self) -> str:
        """Return a fault unless the depths are evenly spaced, with as many frames at each."""
        most = max(map(len, self.frames))
        for depth, here in zip(self.depths, self.frames, strict=True):
            if len(here) < most:
                return (
                    f"a slice is missing: {len(here)} images lie at {depth:.1f} mm, and {most} at "
                    "other positions"
                )
        steps = np.diff(self.depths)
        if steps.size and steps.max() > _GAP_RATIO * steps.min():
            low, high = self.depths[steps.argmax() :][:2]
            return f"a slice is missing between {low:.1f} and {high:.1f} mm"
        return ""

    def volumes(self) -> list[list[Frame]] | None:
        """Return the frames of each volume, by depth, or None if the depths differ in content."""
        by_depth = [sorted(here, key=lambda one: (one.contrast, one.order)) for here in self.frames]
        volumes = [list(volume) for volume in zip(*by_depth, strict=True)]
        if any(len({frame.contrast for frame in volume}) > 1 for volume in volumes):
            return None
        return sorted(volumes, key=lambda volume: volume[0].order)


def _in_line(first: Frame, other: Frame) -> bool:
    """Tell whether two slices are parallel and alike, and one lies straight above the other."""
    offset = other.origin - first.origin
    offset -= (offset @ first.normal) * first.normal
    at_far_corner = np.abs(other.steps - first.steps).max() * max(first.shape)
    limit = _ALIGNED * np.linalg.norm(first.steps[0])
    return first.shape == other.shape and max(np.abs(offset).max(), at_far_corner) < limit


def slice_stacks(frames: Sequence[Frame]) -> list[SliceStack]:
    """Return the stacks. Slices in line are one, unless the scanner's stacks explain a gap."""
    columns: list[list[Frame]] = []
    places = grouped(frames, lambda frame: (frame.origin.tobytes(), frame.steps.tobytes()))
    # Each is compared with its neighbour, so that a stack may lean a little.
    for here in sorted(places, key=lambda here: here[0].normal @ here[0].origin):
        if column := next((one for one in columns if _in_line(one[-1], here[0])), None):
            column += here
        else:
            columns.append(here)
    parts = (
        grouped(column, lambda frame: frame.stack_id) if SliceStack.of(column).gap() else [column]
        for column in columns
    )
    return [SliceStack.of(part) for part in itertools.chain.from_iterable(parts)]
