"""Gather gradient-echo series into MPM, MTS, VFA and MEGRE collections, and name their files."""

from collections.abc import Sequence

from ...errors import Problems
from ...grouping import grouped
from ..scanned_series import BidsFile, Measurement, ScannedImage, ScannedSeries, number_runs
from .stacks import Stack, attach_parts, check_repeats, keep_repeats, split, without_aborted

_ROLE_NAMES = ("mtw|mt_?on", "t1w?", "pdw?|mt_?off")


def _contrasts(stacks: Sequence[Stack]) -> list[list[Stack]]:
    return grouped(stacks, lambda stack: stack.contrast)


def _method(stack: Stack) -> tuple[object, ...]:
    return tuple(map(stack.images[0].header.get, ("PulseSequenceDetails", "MRAcquisitionType")))


def _named_role(stack: Stack) -> str | None:
    return next((role for role in _ROLE_NAMES if stack.series.named(role)), None)


def _sets(stacks: Sequence[Stack]) -> list[list[Stack]]:
    """Group the stacks that are fitted together: by the rules, or by sequence and voxel size."""
    sets = grouped(stacks, lambda s: s.series.rule.get("Set") or (s.images[0].voxel, _method(s)))
    # Some protocols give one contrast coarser voxels; then only the names hold them together.
    named = [own for own in sets if all(_named_role(s) and "Set" not in s.series.rule for s in own)]
    joined = [stack for own in named for stack in own]
    roles = [role for own in named for role in set(map(_named_role, own))]
    if len(set(map(_method, joined))) == 1 and len(set(roles)) == len(roles):
        return [joined, *(own for own in sets if own not in named)]
    return sets


def _reconstructions(stacks: Sequence[Stack]) -> dict[str, list[Stack]]:
    """Split twins by their ``rec`` label, which is empty where the scanner made only one."""
    contrasts = _contrasts(stacks)
    variants = grouped(stacks, lambda stack: stack.images[0].filters)
    whole = [own for own in variants if len(_contrasts(own)) == len(contrasts)]
    if not whole:  # the series were filtered differently, which the app will point out
        whole = [
            [
                s
                for own in contrasts
                for s in own
                if s.images[0].filters == own[-1].images[0].filters
            ]
        ]
    for stack in (stack for stack in stacks if not any(stack in own for own in whole)):
        filters = " ".join(stack.images[0].filters) or "plain"
        stack.leave(f"a {filters} reconstruction, which not every contrast has")
    if len(whole) == 1:
        return {"": whole[0]}
    filtered = [own[0].images[0].filters for own in whole]
    shared = set.intersection(*map(set, filtered))
    labels = [
        "".join(w for w in own if w not in shared) or "".join(own) or "plain" for own in filtered
    ]
    return dict(zip(labels, whole, strict=True))


def _roles(stacks: Sequence[Stack]) -> list[str]:
    """Name stacks that are in order of T1 weighting."""
    plain = [stack for stack in stacks if not stack.mt]
    names = {plain[-1]: "T1w", plain[0]: "PDw"} if plain else {}
    if len(plain) == 1 and plain[0].series.named("t1w?"):
        names[plain[0]] = "T1w"
    return ["MTw" if stack.mt else names.get(stack, "") for stack in stacks]


def _suffix(stacks: Sequence[Stack]) -> str:
    if len(stacks) == 1:
        return "MEGRE"
    if not any(stack.mt for stack in stacks):
        return "VFA"
    return "MPM" if any(len(stack.images) > 1 for stack in stacks) else "MTS"


def _phase_units(image: ScannedImage) -> str:
    return "rad" if image.header.get("UsePhilipsFloatNotDisplayScaling") else "arbitrary"


def _targets(stack: Stack, suffix: str, entities: dict[str, str], parted: bool) -> list[BidsFile]:
    targets = []
    for series, images in [(stack.series, stack.images), *stack.parts]:
        for image in images:
            own = entities | ({"part": image.part} if parted else {})
            if len(stack.images) > 1:
                own["echo"] = str(stack.times.index(round(image.header["EchoTime"], 7)) + 1)
            sidecar: dict[str, object] = {"MTState": stack.mt}
            if suffix == "VFA":
                sidecar["PulseSequenceType"] = "SPGR"
            if image.part == "phase":
                sidecar["Units"] = _phase_units(image)
            targets.append(BidsFile(series, image, suffix, own, sidecar))
        if series is not stack.series:
            series.why.append(f"the {images[0].part} of series {stack.series.number}")
    angle, time, mt = stack.contrast
    facts = [f"{angle:g}°"] * bool(angle) + [f"TR {1000 * time:g} ms"] * bool(time)
    facts += [] if mt is None else [f"MT {'on' if mt else 'off'}"]
    echoes = f"{len(stack.images)} gradient echo{'es' * (len(stack.images) > 1)}"
    stack.series.why.insert(0, ", ".join([echoes, *facts]))
    return targets


def _collection(stacks: Sequence[Stack], label: str, rec: str) -> Measurement:
    """Name one stack of each contrast."""
    stacks = sorted(stacks, key=lambda s: (bool(s.mt), s.contrast[0] ** 2 / (s.contrast[1] or 1)))
    suffix, parted = _suffix(stacks), any(stack.parts for stack in stacks)
    excitations = list(dict.fromkeys(stack.contrast[:2] for stack in stacks))
    targets = []
    for stack, role in zip(stacks, _roles(stacks), strict=True):
        entities = {"acq": label if suffix in ("MEGRE", "VFA") else role + label, "rec": rec}
        if suffix != "MEGRE":
            entities["flip"] = str(excitations.index(stack.contrast[:2]) + 1)
        if suffix in ("MPM", "MTS"):
            entities["mt"] = "on" if stack.mt else "off"
        targets += _targets(stack, suffix, {k: v for k, v in entities.items() if v}, parted)
    return targets


def _ask_for_contrasts(stacks: Sequence[Stack]) -> None:
    """Ask for what several contrasts need, and R2* alone does not."""
    problems = Problems()
    for stack in stacks:
        series, image = stack.series, stack.images[0]
        with problems.collect():
            series.require(stack.images, FlipAngle="degrees", RepetitionTimeExcitation="seconds")
            if stack.mt is None:
                raise series.question(
                    "its MT state is unknown, since this sequence may not mark an MT pulse, or "
                    "its name and its headers disagree",
                    MTState="<true or false>",
                )
            spoiled = image.header.get("SpoilingState") or "PulseSequenceType" in series.rule
            if not (spoiled or any(other.mt is not False for other in stacks)):
                raise series.question(
                    "the headers do not say that it is spoiled", PulseSequenceType='"SPGR"'
                )
    problems.raise_any()


def _runs(stacks: Sequence[Stack]) -> list[tuple[str, Sequence[Stack]]]:
    """Return the ``rec`` label and the stacks of each collection in a set."""
    names = {stack.series.protocol_name for stack in stacks}
    unmarked_pair = len(names) > 1 and any(s.series.named("mtw?|mt_?on") for s in stacks)
    if len(_contrasts(stacks)) > 1 or unmarked_pair:
        _ask_for_contrasts(stacks)
    runs: list[tuple[str, Sequence[Stack]]] = []
    for rec, own in _reconstructions(stacks).items():
        contrasts = [without_aborted(repeats) for repeats in _contrasts(own)]
        if len(contrasts) > 1:
            for repeats in contrasts:
                check_repeats(repeats)
        count = min(map(len, contrasts))
        runs += [
            (rec, run) for run in zip(*(keep_repeats(c, count) for c in contrasts), strict=True)
        ]
    for _, (stack, *others) in runs:
        if not others and len(stack.images) == 1:
            stack.leave(
                "one gradient echo, and no other contrast has its sequence and voxel size; a "
                '"Set" in the rules can join it to some'
            )
    return [(rec, run) for rec, run in runs if len(run) > 1 or len(run[0].images) > 1]


def sort_echoes(series: Sequence[ScannedSeries], problems: Problems) -> list[Measurement]:
    """Return the collections among the gradient-echo series of a session."""
    stacks = []
    for one in series:
        with problems.collect():
            stacks += split(one, series)
    for one in (one for one in series if one.kind):
        attach_parts(one, stacks)
    sets = []
    for own in _sets(stacks):
        with problems.collect():
            if runs := _runs(own):
                sets.append(runs)
    collections = []
    for runs in sets:
        first = runs[0][1][0]
        rivals = [other for other in sets if _suffix(other[0][1]) == _suffix(runs[0][1])]
        size = "x".join(f"{mm:g}" for mm in dict.fromkeys(first.images[0].voxel))
        label = first.series.rule.get("Set") or (f"{size}mm".replace(".", "p") * (len(rivals) > 1))
        collections += [_collection(run, label, rec) for rec, run in runs]
    number_runs(collections)
    return collections
