"""The files of a finished run. Nothing is replaced until every new file is complete."""

import json
import shlex
import sys
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from pmor import messages
from pmor.backends.backend import Backend
from pmor.errors import Interrupted
from pmor.io.problems.problem import Problem
from pmor.io.storage.atomic import replacing, write_together
from pmor.io.storage.basisfile import write_basis
from pmor.io.storage.romfile import Rom, rom_bytes
from pmor.jobs import progress, run_record
from pmor.jobs.lineage import stored_errors
from pmor.jobs.supervision import stoppable
from pmor.methods.outcome import Outcome
from pmor.methods.record import Record
from pmor.model.findings import Findings
from pmor.model.initial import Start
from pmor.model.parameters import Ranges
from pmor.model.system import System


@dataclass(frozen=True)
class Outputs:
    folder: Path | None
    basis: Path | None
    report: bool
    """Whether the folder gets one."""


class Known(NamedTuple):
    """What a ROM file says of its model. Unlike a record, it can be sent to the other ranks."""

    ranges: Ranges
    errors: dict[str, float]
    field_errors: dict[str, float]
    findings: Findings

    @staticmethod
    def of(problem: Problem, record: Record) -> "Known":
        fields = {name: error.estimate for name, error in record.outcome.assessment.fields.items()}
        return Known(record.outcome.ranges, stored_errors(record, problem), fields, record.findings)


def rom_from(problem: Problem, start: Start | None, model: System, known: Known) -> Rom:
    """`model` is what the method made of the full system, or of the one in `start`."""
    if start:
        start = replace(start, system=model)
        model = start.without_input(problem.system)
    ranges, errors, field_errors, findings = known
    return Rom(model, problem.band, ranges, problem.ports, errors, field_errors, start, findings)


def write(
    backend: Backend, problem: Problem, start: Start | None, record: Record, outputs: Outputs
) -> tuple[Record, dict[str, Any]]:
    """Print the summary too. Return it, and the record with the model that belongs to the basis."""
    out, files = outputs.folder, dict[Path, bytes]()
    with ExitStack() as pending:
        if outputs.basis:
            model = _write_basis(backend, problem, record.outcome, pending.enter_context(replacing(outputs.basis)))
            record = replace(record, outcome=replace(record.outcome, model=model))
        if out:
            rom = rom_from(problem, start, record.outcome.model, Known.of(problem, record))
            files[out / "rom.h5"] = rom_bytes(rom)
        if out and outputs.report:
            with backend.watch.phase("report"), stoppable(backend):
                files |= _optional_report(out / "report.html", problem, record, _summary(backend, problem, record))
        summary = _summary(backend, problem, record)
        if out:
            files[out / "summary.json"] = (json.dumps(summary, indent=2) + "\n").encode()
        write_together(files)
    messages.say("\n".join([*progress.result_lines(summary), *progress.cost_lines(summary)]))
    if out:
        has_basis = outputs.basis is not None and outputs.basis.resolve() == (out / "basis.h5").resolve()
        written = [path.name for path in files] + ["basis.h5"] * has_basis
        for stale in {"report.html", "basis.h5"}.difference(written):
            (out / stale).unlink(missing_ok=True)
        messages.say(f"wrote     {out}: {', '.join(written)}")
    return record, summary


def _write_basis(backend: Backend, problem: Problem, outcome: Outcome, path: Path) -> System:
    """Return the model whose states it expands."""
    if outcome.recover_basis is None:
        raise TypeError("this method has no basis")
    model, mix = outcome.recover_basis()
    with backend.watch.phase("write"):
        write_basis(path, backend, model, mix, problem.resting_state, problem.dofs, problem.mesh)
    return model


def _summary(backend: Backend, problem: Problem, record: Record) -> dict[str, Any]:
    summary = run_record.summary(backend, record)
    notices = list(map(str, problem.notices + summary["notices"]))
    return {"problem": problem.name, **summary, "notices": notices, "formulas": problem.formulas}


def report(problem: Problem, record: Record, summary: dict[str, Any]) -> bytes:
    from pmor.report.page import render

    with messages.logged() as log:
        command = log.command or f"pmor.reduce, in {shlex.join(['python', *sys.argv])}"
    return render(problem, record, summary, command).encode(errors="replace")


def _optional_report(path: Path, problem: Problem, record: Record, summary: dict[str, Any]) -> dict[Path, bytes]:
    """A plot is never worth the model."""
    try:
        return {path: report(problem, record, summary)}
    except Interrupted:
        messages.notify(["a signal came after the model was finished, so only the report is left out"])
    except Exception as error:
        messages.warn([f"the report could not be drawn ({error!r})"])
    return {}
