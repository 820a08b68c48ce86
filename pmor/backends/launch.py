"""Set a back end up on a team, and run one piece of serial code against it."""

import pickle
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any, TypeVar

import numpy as np

from pmor.backends.algebra.quantities import Quantities
from pmor.backends.algebra.terms import distribute
from pmor.backends.backend import Backend
from pmor.backends.commands import Commands
from pmor.backends.communication import signals
from pmor.backends.communication.team import Team
from pmor.backends.planning.choice import Coefficients
from pmor.backends.planning.cores import count_cores
from pmor.backends.planning.groups import GroupOptions, form_groups
from pmor.backends.planning.resources import Stopwatch, threads
from pmor.errors import InputError, PmorError
from pmor.model.band import Band
from pmor.model.coefficient import Expression
from pmor.model.matrix import Array, Matrix
from pmor.model.system import System

T = TypeVar("T")

# As a part of the top of the band.
_REAL_SHIFT = 0.3


def lead(
    team: Team,
    system: System,
    band: Band,
    options: GroupOptions,
    watch: Stopwatch,
    work: Callable[[Backend], T],
    quantities: Mapping[str, Matrix] | None = None,
) -> T:
    """Run `work` on the root while the other ranks serve it. All get its result or its error. Collective.

    Only the root decides anything, so ranks cannot disagree. The result must be picklable.
    With `quantities`, even none, the back end can measure the state and these matrices times it.
    """
    cores = count_cores(team)
    # Threads slow small dense work down; large factorisations and decompositions turn them on again.
    with threads(1):
        with team.abort_on_error():
            coefficients = team.on_root(lambda: _coefficients(system, band))
            with watch.phase("distribute"):
                terms, constraints, fingerprint = distribute(
                    team,
                    system,
                    band,
                    abs(coefficients.typical),
                    lifts=options.lifts,
                    normalises=options.normalises,
                    units=options.units,
                )
                field = None if quantities is None else Quantities(terms, constraints.lifting, quantities)
            groups = form_groups(terms, coefficients, options, watch, cores.own)
            commands = Commands(terms, constraints, groups, watch, field)
        signals.defer_stops()
        with closing(commands):
            if not team.is_root:
                return _follow(commands)
            try:
                with cores.lent_to_loops():
                    result = work(Backend(system, band, commands, fingerprint, cores))
            except BaseException as error:
                commands.dismiss((None, _portable(error)))
                raise
            commands.dismiss((result, None))
            return result


def on_small_system(system: System, band: Band, work: Callable[[Backend], T]) -> T:
    """Run `work` against the dense back end. Not collective."""
    return lead(Team(), system, band, GroupOptions(solver="dense", node_memory=np.inf), Stopwatch(), work)


def _follow(commands: Commands) -> Any:
    result, error = commands.serve()
    if error is not None:
        raise error
    return result


def _portable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return PmorError(f"rank 0 failed: {error!r}")


def _coefficients(system: System, band: Band) -> Coefficients:
    """Check that all coefficients are finite on the band. The typical ones are of its middle, and none is zero."""
    omega = band.spread(33)
    for role, terms in system.sums.items():
        for number, (coefficient, _) in enumerate(terms, 1):
            finite = np.isfinite(coefficient(1j * omega))
            if (~finite).sum() > 1:
                raise InputError(
                    f"{role} term {number}: the coefficient {coefficient} is not finite at "
                    f"{omega[~finite][0] / band.per_unit:g} {band.unit}; correct it or the band"
                )
    weights = np.nan_to_num(system.K.weights(1j * omega), posinf=0, neginf=0)
    typical = np.median(abs(weights), axis=0) * np.exp(1j * np.angle(weights[len(omega) // 2]))
    return Coefficients(typical, weights, *_real_shift(system, band))


def _real_shift(system: System, band: Band) -> tuple[float, Array] | tuple[None, None]:
    """A real s, and the coefficients of K there. It finds the lowest modes first, so the band must start low."""
    shift = band.high * _REAL_SHIFT
    # A user's callable may be defined only near the imaginary axis.
    if band.intervals[-1][0] > shift or not all(isinstance(coefficient, Expression) for coefficient, _ in system.K):
        return None, None
    weights = system.K.weights(np.array(shift + 0j))
    return (shift, weights) if np.isfinite(weights).all() else (None, None)
