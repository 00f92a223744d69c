"""Decide which stacks of echoes are fitted together."""

from collections.abc import Sequence
from typing import NamedTuple

from ...grouping import grouped
from .stacks import Stack

_ROLE_NAMES = ("mtw|mt_?on", "t1w?", "pdw?|mt_?off")  # in the names of MTw, T1w and PDw series
_LEAST_WEIGHTING_RATIO = 1.5  # of α² / TR between two scans that give R1; protocols have about 10


class StackSet(NamedTuple):
    """Stacks that are fitted together, and the ``ce`` and ``chunk`` that tell them from others.

    A set has a ``label`` if nothing but its excitation tells it from another.
    """

    stacks: list[Stack]
    entities: dict[str, str]
    label: str


def _method(stack: Stack) -> tuple[object, ...]:
    """Return the pulse sequence's file, and whether the scan is 2D or 3D."""
    header = stack.images[0].header
    return header.get("PulseSequenceDetails"), header.get("MRAcquisitionType")


def _named_role(stack: Stack) -> str | None:
    """Return the pattern of the role that a series' name hints at, if any."""
    return next((role for role in _ROLE_NAMES if stack.series.named(role)), None)


def _is_given(stacks: Sequence[Stack]) -> bool:
    """Tell whether the rules put these stacks in a set."""
    return "Set" in stacks[0].series.rule


def _by_protocol(stacks: Sequence[Stack]) -> list[list[Stack]]:
    """Group stacks by the rules, or by sequence and voxel size."""
    sets = grouped(
        stacks, lambda one: one.series.rule.get("Set") or (one.images[0].voxel, _method(one))
    )
    # Some protocols give one contrast coarser voxels; then only the names hold them together.
    named = [group for group in sets if all(map(_named_role, group)) and not _is_given(group)]
    joined = [stack for group in named for stack in group]
    roles = [role for group in named for role in set(map(_named_role, group))]
    one_method = len(set(map(_method, joined))) == 1
    no_role_twice = len(set(roles)) == len(roles)
    if one_method and no_role_twice:
        return [joined, *(group for group in sets if group not in named)]
    return sets


def _by_station(stacks: Sequence[Stack]) -> list[list[Stack]]:
    """Group stacks by the part of the body that they show."""
    stations: list[list[Stack]] = []
    for stack in stacks:
        here = next((one for one in stations if one[0].images[0].overlaps(stack.images[0])), None)
        if here:
            here.append(stack)
        else:
            stations.append([stack])
    return stations


def _by_purpose(stacks: list[Stack]) -> list[list[Stack]]:
    """Split scans that are too alike to give R1, and have no MT pulse: each is there for R2*."""
    weightings = [stack.t1_weighting for stack in stacks]
    too_alike = max(weightings) < _LEAST_WEIGHTING_RATIO * min(weightings)
    if _is_given(stacks) or not too_alike or any(stack.mt for stack in stacks):
        return [stacks]
    return grouped(stacks, lambda stack: stack.excitation)


def _excitation_label(stack: Stack) -> str:
    angle, repetition_time = stack.excitation
    return f"fa{angle:g}tr{1000 * repetition_time:g}".replace(".", "p")


def _gives_maps(stacks: Sequence[Stack]) -> bool:
    return len(stacks[0].images) > 1 or len({stack.contrast for stack in stacks}) > 1


def find_sets(stacks: Sequence[Stack]) -> list[StackSet]:
    """Return the sets: one for each protocol, station, and state of the contrast agent."""
    sets = []
    agent_differs = len({stack.images[0].has_agent for stack in stacks}) > 1
    for protocol in _by_protocol(stacks):
        stations = _by_station(protocol)
        several = sum(map(_gives_maps, stations)) > 1
        for number, station in enumerate(stations, 1):
            for alike in grouped(station, lambda stack: stack.images[0].has_agent):
                entities = {"chunk": str(number)} if several else {}
                if agent_differs and alike[0].images[0].has_agent:
                    entities["ce"] = "agent"
                groups = _by_purpose(alike)
                sets += [
                    StackSet(group, entities, _excitation_label(group[0]) if groups[1:] else "")
                    for group in groups
                ]
    return sets
