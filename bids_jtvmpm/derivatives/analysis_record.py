"""The record of an analysis: which steps are done, from what, and with which outputs.

A step counts only while all its outputs are in place. When its result changes, the steps that rest
on it go too. The files that sum up all steps are removed before any change, so wherever they exist
they are up to date.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..bids.json_files import JsonObject
from ..version import __version__
from .files import files_under, move_into_place, write_json
from .fingerprint import has_changed
from .migrations import FORMAT_VERSION, read_versioned
from .names import Names


@dataclass(frozen=True)
class Order:
    """What a step is made from: the earlier steps that it ``needs``, options, and users' files."""

    name: str
    needs: Sequence[str] = ()
    options: JsonObject = field(default_factory=dict)
    files: Sequence[Path] = ()


class AnalysisRecord:
    """The record of one acquisition's analysis. Whoever changes it must hold the lock.

    ``steps`` holds the entry of each finished step, by name. ``pending`` holds, for each step that
    the latest command asked for and has not finished, the reason if one is known.
    """

    def __init__(self, root: Path, entities: Mapping[str, str]) -> None:
        self._root, self._names = root, Names(entities)
        self._path = self._names.bookkeeping("analysis.json")
        stored = read_versioned(root / self._path) if (root / self._path).exists() else {}
        self.steps: dict[str, JsonObject] = stored.get("Steps", {})
        self.pending: dict[str, str] = stored.get("Pending", {})
        self._leftovers: list[str] = stored.get("Leftovers", [])  # of a change that was cut short

    def _summaries(self) -> list[str]:
        return [str(self._names.data(one)) for one in ("qc.json", "stats.tsv", "stats.json")]

    def files(self) -> list[str]:
        """Return all files of the analysis, from the summaries to this record."""
        outputs = [name for step in self.steps.values() for name in step["Outputs"]]
        return [*self._summaries(), *outputs, *self._leftovers, str(self._path)]

    def is_summed_up(self) -> bool:
        """Tell whether the latest command finished, and its summaries are still there."""
        has_rows = any(step["Rows"] for step in self.steps.values())
        needed = self._summaries() if has_rows else self._summaries()[:1]
        return not self.pending and all((self._root / name).is_file() for name in needed)

    def _is_from(self, order: Order) -> bool:
        """Tell whether a step of that name was made from the same inputs, without an error."""
        step = self.steps.get(order.name)
        if not step or step["Failed"]:
            return False
        names = [path.name for path in order.files]
        asked = list(order.needs), order.options, names
        if (step["Needs"], step["Options"], [one["Name"] for one in step["Inputs"]]) != asked:
            return False
        return not any(map(has_changed, order.files, step["Inputs"]))

    def has(self, order: Order) -> bool:
        """Tell whether a step need not run."""
        return self._is_from(order) and all(
            (self._root / name).is_file() for name in self.steps[order.name]["Outputs"]
        )

    def save(self) -> None:
        """Write the record, after removing the summaries, which it outdates."""
        move_into_place(self._root, self._names.participant, self._summaries())
        content = {
            "FormatVersion": FORMAT_VERSION,
            "Steps": self.steps,
            "Pending": self.pending,
            "Leftovers": self._leftovers,
        }
        write_json(self._root / self._path, content)

    def remove_leftovers(self) -> None:
        """Remove the files that belong to no finished step."""
        move_into_place(self._root, self._names.participant, self._leftovers)
        self._leftovers = []

    def _outdated_by(self, order: Order, outputs: Sequence[str]) -> list[str]:
        """Return the steps whose files a new one takes, and those that rest on a changed one."""
        if self._is_from(order) and self.steps[order.name]["Version"] == __version__:
            return [order.name]  # it only lacked a file, and has the same result
        taken = {name.lower() for name in outputs}  # some file systems know no case
        outdated = {
            name
            for name, step in self.steps.items()
            if name == order.name or taken & {one.lower() for one in step["Outputs"]}
        }
        while more := {
            name for name, step in self.steps.items() if outdated & set(step["Needs"])
        }.difference(outdated):
            outdated |= more
        return [name for name in self.steps if name in outdated]

    def publish(self, order: Order, staged: Path, entry: JsonObject) -> list[str]:
        """Put a step's ``staged`` outputs in place, and return the steps that this removed."""
        outputs = files_under(staged)
        outdated = self._outdated_by(order, outputs)
        stale = [name for step in outdated for name in self.steps.pop(step)["Outputs"]]
        self._leftovers = [*stale, *outputs]
        self.save()
        move_into_place(self._root, self._names.participant, stale, staged)
        made_from = {"Version": __version__, "Needs": list(order.needs), "Options": order.options}
        self.steps[order.name] = made_from | {"Outputs": outputs} | entry
        self.pending.pop(order.name, None)
        self._leftovers = []
        self.save()
        return outdated
