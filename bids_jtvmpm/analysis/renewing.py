"""Bring an analysis up to date step by step, so that a kill loses only the step at work."""

import shutil
import time
from collections.abc import Sequence
from pathlib import Path

from ..background import background
from ..bids.json_files import JsonObject
from ..derivatives import records
from ..derivatives.analysis_record import AnalysisRecord, Order
from ..derivatives.fingerprint import identity
from ..derivatives.names import Names
from ..errors import InputError
from ..job import Job
from ..optional_steps import Skipped, optional_step
from ..progress import Progress
from ..report.pages import write_participant_page
from ..report.summary import write_summaries
from .step import TISSUE_STEP, Product, Step
from .stored import Stored


def _made(step: Step, stored: Stored, folder: Path) -> Product:
    """Run a step. If it does not apply or fails as a whole, its product holds only the reason."""
    skipped: Skipped = {}
    with optional_step(skipped, step.order.name), background(stored.threads) as meanwhile:
        product = Product(stored, folder, meanwhile)
        step.make(stored, product)
    if skipped:
        shutil.rmtree(folder / stored.names.participant, ignore_errors=True)
        product = Product(stored, folder, meanwhile)
        product.skipped.update(skipped)
    return product


class Renewal:
    """One command's work on the ``record`` of an analysis."""

    def __init__(self, job: Job, record: AnalysisRecord, progress: Progress) -> None:
        self._job, self._record, self._progress = job, record, progress
        self._asked: list[str] = []
        self._removed: list[str] = []
        self.of_maps: JsonObject = records.read(job.output_dir, job.acquisition.entities)

    def begin(self, orders: Sequence[Order], lost_to_fit: Sequence[str]) -> None:
        """Remove what rests on files that have changed, and note the steps that are due."""
        record = self._record
        self._asked = [order.name for order in orders]
        self._removed = [name for name in lost_to_fit if name not in self._asked]
        self._removed += record.drop({order.name for order in orders if record.is_stale(order)})
        record.pending = {}
        for order in orders:
            if not record.has(order) or record.pending.keys() & order.needs:
                record.pending[order.name] = ""
        record.save()
        self._sum_up()

    def run(self, step: Step, stored: Stored) -> None:
        """Make and publish a step, unless it is done or rests on one that was refused."""
        order, record = step.order, self._record
        if order.name not in record.pending or record.pending.keys() & order.needs:
            return
        if record.has(order):  # what it rests on was made again, with the same result
            del record.pending[order.name]
            record.save()
        else:
            self._progress.begin("analysing", order.name)
            start = time.perf_counter()
            inputs = [{"Name": path.name} | identity(path) for path in order.files]
            with records.staging(self._job) as folder:
                product = _made(step, stored, folder)
                self._progress.log_failures(product.skipped)
                made_from = {"Inputs": inputs, "Seconds": round(time.perf_counter() - start, 2)}
                self._removed += record.publish(
                    order, folder, made_from | product.entry(step.settings)
                )
        self._sum_up()

    def refuse(self, step: Step, error: InputError) -> None:
        """Note why a step stays unfinished."""
        self._record.pending[step.order.name] = " ".join(error.problems)
        self._record.save()
        self._sum_up()

    def _sum_up(self) -> None:
        """Write the table, the verdict and the page. What was asked for now comes last in them."""
        root, entities, steps = (
            self._job.output_dir,
            self._job.acquisition.entities,
            self._record.steps,
        )
        if TISSUE_STEP in steps:
            kept = [name for name in steps if name not in self._asked]
            names = dict.fromkeys([TISSUE_STEP, *kept, *self._asked])
            finished = [steps[name] for name in names if name in steps]
            report, pending = self.of_maps["Report"], self._record.pending
            write_summaries(root, Names(entities), report, finished, pending)
        write_participant_page(root, entities["sub"])

    def remarks(self) -> list[str]:
        """Say what was replaced, and what was removed since it no longer fits the rest."""
        replaced = [name for name in dict.fromkeys(self._removed) if name in self._asked]
        lost = [name for name in self._removed if name not in self._asked]
        remarks = [f"note: Replaced: {', '.join(replaced)}."] if replaced else []
        if lost:
            remarks.append(
                f"warn: Removed: {', '.join(lost)}, which rested on what was replaced. Give their "
                "options too, to make them again."
            )
        return remarks
