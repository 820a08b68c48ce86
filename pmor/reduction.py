"""pmor.reduce: from a system and a band to a small model."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pmor import run_record
from pmor.analysis.measure import MEASURES
from pmor.analysis.ranges import require_defined
from pmor.backends.backend import Backend
from pmor.backends.communication.stack import open_team
from pmor.backends.communication.team import Team
from pmor.backends.launch import lead
from pmor.backends.planning.resources import Stopwatch
from pmor.errors import InputError, PmorWarning
from pmor.io.storage.atomic import replacing
from pmor.methods.settings import as_settings
from pmor.model.band import as_band
from pmor.model.lifting import Lifting
from pmor.model.matrix import Array
from pmor.model.parameters import as_ranges
from pmor.model.ports import numbered
from pmor.model.system import System, with_matrices
from pmor.rational.statespace import StateSpace
from pmor.rom import PathLike, ReducedModel


@dataclass(frozen=True, eq=False)
class Result:
    model: ReducedModel
    summary: dict[str, Any]
    """The content of summary.json."""

    @property
    def converged(self) -> bool:
        """Whether the method reached its goal, the tolerance included."""
        return self.summary["converged"]

    @property
    def stop_reason(self) -> str:
        return self.summary["stop_reason"]

    @property
    def error(self) -> float:
        """The estimated relative error in the band."""
        estimate = self.summary["error"]["estimate"]
        return float("inf") if estimate is None else estimate


def reduce(
    system: System,
    band: Any,
    *,
    unit: str = "rad/s",
    comm: Any = None,
    basis: PathLike | None = None,
    parameters: Mapping[str, Any] | None = None,
    input_names: Sequence[str] | None = None,
    output_names: Sequence[str] | None = None,
    **settings: Any,
) -> Result:
    """Reduce a system on a band: one (low, high) pair, or a list of pairs. Collective over `comm`.

    Every rank passes the same arguments and gets the same result. `settings` are those of the command
    line, such as tol, order and method. `basis` names a file for the right basis. `parameters` maps
    constants to ranges (low, high), over which the model is to hold. A result that missed its goal, or is
    unstable, comes with a PmorWarning.
    """
    if not isinstance(system, System):
        raise InputError(f"reduce needs a pmor.System, not {type(system).__name__}; wrap the matrices in one")
    options, intervals = as_settings(settings), as_band(band, unit)
    require_defined(system, intervals, ranges := as_ranges({} if parameters is None else parameters))
    ports = numbered(system.inputs, system.outputs).renamed(input_names, output_names, ("input_names", "output_names"))
    grouping = run_record.prepare(system, options, keep_basis=basis is not None)

    def work(backend: Backend) -> tuple[list[Array], Lifting, dict[str, Any]]:
        run_record.require_room(backend)
        record = run_record.run_method(backend, options, lambda step: None, ranges=ranges)
        model = record.outcome.model
        if basis is not None:
            with replacing(Path(basis)) as scratch:
                model = run_record.write_basis(backend, record.outcome, scratch)
        # Callable coefficients cannot be sent, so the other ranks get the matrices alone.
        matrices = [model.K.stack, model.B.stack, model.C.stack]
        return matrices, backend.constraints.lifting, run_record.summary(backend, record)

    with closing(Team() if options.solver == "dense" and comm is None else open_team(comm)) as team:
        (K, B, C), lifting, summary = lead(team, system, intervals, grouping, Stopwatch(), work)
    for message in summary["notices"] + summary["warnings"] if team.is_root else ():
        warnings.warn(message, PmorWarning, stacklevel=2)
    if options.method == "tfirka":
        model = StateSpace(K[0], K[1], B[0], C[0]).as_system(system.D and system.D.with_matrices(system.D.stack))
    else:
        model = with_matrices(lifting.applied(system), K, B, C)
    errors = {name: error for name in MEASURES if (error := summary["error"].get(name)) is not None}
    return Result(ReducedModel(model, intervals, as_ranges(summary["parameters"]), ports, errors), summary)
