"""The files of a finished run. Nothing is replaced until every new file is complete."""

import json
import shlex
import sys
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pmor import messages
from pmor.backends.backend import Backend
from pmor.errors import Interrupted
from pmor.io.problems.problem import Problem
from pmor.io.storage.atomic import replacing, write_together
from pmor.io.storage.romfile import Rom, rom_bytes
from pmor.jobs import progress, run_record
from pmor.jobs.supervision import stoppable
from pmor.methods.record import Record


@dataclass(frozen=True)
class Outputs:
    folder: Path | None
    basis: Path | None
    report: bool
    """Whether the folder gets one."""


def write(backend: Backend, problem: Problem, record: Record, outputs: Outputs) -> tuple[Record, dict[str, Any]]:
    """Print the summary too. Return it, and the record with the model that belongs to the basis."""
    out, files = outputs.folder, dict[Path, bytes]()
    with ExitStack() as pending:
        if outputs.basis:
            model = run_record.write_basis(backend, record.outcome, pending.enter_context(replacing(outputs.basis)))
            record = replace(record, outcome=replace(record.outcome, model=model))
        if out:
            outcome = record.outcome
            rom = Rom(outcome.model, problem.band, outcome.ranges, problem.ports, outcome.assessment.estimates)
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
