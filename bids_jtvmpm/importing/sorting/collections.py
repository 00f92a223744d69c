"""Gather gradient-echo series into MPM, MTS, VFA and MEGRE collections, and name their files."""

from collections.abc import Sequence
from typing import NamedTuple

from ...errors import Problems
from ...grouping import grouped
from ..scanned_series import BidsFile, Measurement, ScannedImage, ScannedSeries, number_runs
from .repeats import check_repeats, check_runs, keep_repeats, without_aborted
from .sets import find_sets
from .stacks import Stack, attach_parts, split


class _Run(NamedTuple):
    """The stacks of one collection, one for each contrast, and their ``rec`` label."""

    rec: str
    stacks: Sequence[Stack]


def _contrasts(stacks: Sequence[Stack]) -> list[list[Stack]]:
    """Group stacks by contrast, so that each group holds the repeats of one."""
    return grouped(stacks, lambda stack: stack.contrast)


def _rec_labels(variants: Sequence[Sequence[Stack]]) -> list[str]:
    """Label each reconstruction by the filters that set it apart from the others."""
    shared = set.intersection(*(set(variant[0].filters) for variant in variants))
    labels = []
    for variant in variants:
        filters = variant[0].filters
        distinct = [word for word in filters if word not in shared]
        labels.append("".join(distinct or filters) or "plain")
    return labels


def _reconstructions(stacks: Sequence[Stack]) -> dict[str, list[Stack]]:
    """Split twins by their ``rec`` label, which is empty where the scanner made only one."""
    contrasts = _contrasts(stacks)
    variants = grouped(stacks, lambda stack: stack.filters)
    complete = [variant for variant in variants if len(_contrasts(variant)) == len(contrasts)]
    if not complete:  # the series were filtered differently, which the app will point out
        like_the_last = []
        for repeats in contrasts:
            like_the_last += [stack for stack in repeats if stack.filters == repeats[-1].filters]
        complete = [like_the_last]
    for stack in stacks:
        if not any(stack in variant for variant in complete):
            filters = " ".join(stack.filters) or "plain"
            stack.leave(f"a {filters} reconstruction, which not every contrast has")
    if len(complete) == 1:
        return {"": complete[0]}
    return dict(zip(_rec_labels(complete), complete, strict=True))


def _roles(stacks: Sequence[Stack]) -> list[str]:
    """Name stacks that are in order of T1 weighting. Those between PDw and T1w get no name."""
    without_mt = [stack for stack in stacks if not stack.mt]
    names = {}
    if len(without_mt) == 1:
        only = without_mt[0]
        names[only] = "T1w" if only.series.named("t1w?") else "PDw"
    elif without_mt:
        names[without_mt[0]] = "PDw"
        names[without_mt[-1]] = "T1w"
    return ["MTw" if stack.mt else names.get(stack, "") for stack in stacks]


def _suffix(stacks: Sequence[Stack]) -> str:
    """Return the BIDS suffix of a collection with one stack of each contrast."""
    if len(stacks) == 1:
        return "MEGRE"
    if not any(stack.mt for stack in stacks):
        return "VFA"
    return "MPM" if any(len(stack.images) > 1 for stack in stacks) else "MTS"


def _phase_units(image: ScannedImage) -> str:
    return "rad" if image.header.get("UsePhilipsFloatNotDisplayScaling") else "arbitrary"


def _description(stack: Stack) -> str:
    """Return the echoes and the contrast of a stack, as the table shows them."""
    count = len(stack.images)
    facts = [f"{count} gradient echoes" if count > 1 else f"{count} gradient echo"]
    angle, repetition_time = stack.excitation
    if angle:
        facts.append(f"{angle:g}°")
    if repetition_time:
        facts.append(f"TR {1000 * repetition_time:g} ms")
    if stack.mt is not None:
        facts.append("MT on" if stack.mt else "MT off")
    return ", ".join(facts)


def _files(stack: Stack, suffix: str, shared: dict[str, str], with_part: bool) -> list[BidsFile]:
    """Name each image of a stack, by adding ``part`` and ``echo`` to the ``shared`` entities."""
    files = []
    for series, images in [(stack.series, stack.images), *stack.parts]:
        for image in images:
            entities = dict(shared)
            if with_part:
                entities["part"] = image.part
            if len(stack.images) > 1:
                entities["echo"] = str(stack.echo_number(image))
            sidecar: dict[str, object] = {"MTState": stack.mt}
            if suffix == "VFA":
                sidecar["PulseSequenceType"] = "SPGR"
            if image.part == "phase":
                sidecar["Units"] = _phase_units(image)
            files.append(BidsFile(series, image, suffix, entities, sidecar))
        if series is not stack.series:
            series.why.append(f"the {images[0].part} of series {stack.series.number}")
    stack.series.why.insert(0, _description(stack))
    if stack.images[0].header.get("LossyImageCompression"):
        stack.series.why.append("warning: an archive has compressed it with loss")
    return files


def _collection(run: _Run, label: str, of_set: dict[str, str]) -> Measurement:
    """Name the files of one collection. The ``label`` of its set ends their ``acq``."""
    stacks = sorted(run.stacks, key=lambda stack: (bool(stack.mt), stack.t1_weighting))
    suffix = _suffix(stacks)
    with_part = any(stack.parts for stack in stacks)
    excitations = list(dict.fromkeys(stack.excitation for stack in stacks))
    files = []
    for stack, role in zip(stacks, _roles(stacks), strict=True):
        entities = {"acq": label if suffix in ("MEGRE", "VFA") else role + label, "rec": run.rec}
        if suffix != "MEGRE":
            entities["flip"] = str(excitations.index(stack.excitation) + 1)
        if suffix in ("MPM", "MTS"):
            entities["mt"] = "on" if stack.mt else "off"
        entities = {key: value for key, value in entities.items() if value}
        files += _files(stack, suffix, entities | of_set, with_part)
    return files


def _ask_for_contrasts(stacks: Sequence[Stack]) -> None:
    """Ask for what several contrasts need, and R2* alone does not."""
    problems = Problems()
    for stack in stacks:
        series = stack.series
        header = stack.images[0].header
        with problems.collect():
            series.require(stack.images, FlipAngle="degrees", RepetitionTimeExcitation="seconds")
            if stack.mt is None:
                raise series.question(
                    "its MT state is unknown, since this sequence may not mark an MT pulse, or "
                    "its name and its headers disagree",
                    MTState="<true or false>",
                )
            if "PhilipsRescaleSlope" in header and "PhilipsScaleSlope" not in header:
                raise series.question(
                    "its scale slope (2005,100E) is missing, without which Philips series do not "
                    "compare. Best export it again with its private tags",
                    PhilipsScaleSlope="<that tag's value>",
                )
            spoiled = header.get("SpoilingState") or "PulseSequenceType" in series.rule
            is_vfa = all(other.mt is False for other in stacks)
            if is_vfa and not spoiled:
                raise series.question(
                    "the headers do not say that it is spoiled", PulseSequenceType='"SPGR"'
                )
    problems.raise_any()


def _runs(stacks: Sequence[Stack]) -> list[_Run]:
    """Split a set into collections: one for each reconstruction and repeat of all contrasts."""
    names = {stack.series.protocol_name for stack in stacks}
    named_mt = any(stack.series.named("mtw?|mt_?on") for stack in stacks)
    unmarked_pair = len(names) > 1 and named_mt
    if len(_contrasts(stacks)) > 1 or unmarked_pair:
        _ask_for_contrasts(stacks)
    runs = []
    for rec, variant in _reconstructions(stacks).items():
        contrasts = [without_aborted(repeats) for repeats in _contrasts(variant)]
        if len(contrasts) > 1:
            for repeats in contrasts:
                check_repeats(repeats)
        count = min(map(len, contrasts))
        kept = [keep_repeats(repeats, count) for repeats in contrasts]
        check_runs(kept)
        runs += [_Run(rec, one_of_each) for one_of_each in zip(*kept, strict=True)]
    usable = []
    for run in runs:
        first = run.stacks[0]
        if len(run.stacks) > 1 or len(first.images) > 1:
            usable.append(run)
        else:
            first.leave(
                "one gradient echo, and no other contrast has its sequence, voxel size, place and "
                'contrast agent; a "Set" in the rules can join scans that differ in the first two'
            )
    return usable


def _set_label(stack: Stack, suffix_is_shared: bool) -> str:
    """Return the label of a stack's set: that of the rules, or its voxel size if it needs one."""
    if label := stack.series.rule.get("Set"):
        return str(label)
    if not suffix_is_shared:
        return ""
    size = "x".join(f"{mm:g}" for mm in dict.fromkeys(stack.images[0].voxel))
    return f"{size}mm".replace(".", "p")


def sort_echoes(scans: Sequence[ScannedSeries], problems: Problems) -> list[Measurement]:
    """Return the collections among the gradient-echo series of a session."""
    stacks = []
    for series in scans:
        with problems.collect():
            stacks += split(series, scans)
    stacks = attach_parts([series for series in scans if series.kind], stacks)
    runs_by_set = []
    for one_set in find_sets(stacks):
        with problems.collect():
            if runs := _runs(one_set.stacks):
                runs_by_set.append((runs, one_set))
    names = [(_suffix(runs[0].stacks), one.entities, one.label) for runs, one in runs_by_set]
    collections = []
    for (runs, one_set), name in zip(runs_by_set, names, strict=True):
        label = _set_label(runs[0].stacks[0], suffix_is_shared=names.count(name) > 1)
        collections += [_collection(run, label + one_set.label, one_set.entities) for run in runs]
    number_runs(collections)
    return collections
