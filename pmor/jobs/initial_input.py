"""Give a full model the initial input of `model.initial`. Collective, since its matrices may be spread over ranks."""

from collections.abc import Hashable, Iterator

import numpy as np
import scipy.sparse as sp

from pmor.backends.communication.layout import even_layout, own_rows
from pmor.backends.communication.team import Team
from pmor.errors import InputError
from pmor.io.problems.problem import Problem
from pmor.model.affine import AffineSum, Term
from pmor.model.coefficient import Coefficient, as_coefficient
from pmor.model.initial import Start, state_factors, velocity_factors
from pmor.model.matrix import Array, RowShare, to_csr
from pmor.model.system import System

# A sum this far below its parts is rounding, as when a stiffness meets a rigid displacement.
_CANCELLED = 1e-14


def start_of(team: Team, problem: Problem) -> Start | None:
    """None if the problem starts from rest."""
    system, state = problem.system, problem.resting_state
    if not state.any() and problem.initial_velocity is None:
        return problem.parent and problem.parent.start
    if not np.isfinite(system.C.weights(np.array(0j))).all():
        raise InputError("C is not finite at s = 0, so the outputs have no value in the initial state")
    own = (layout := even_layout(system.order, team.size))[team.rank]
    Ct = (own_rows(team, matrix, layout, "C", transposed=True) for matrix in system.C.matrices)
    outputs = team.sum(np.array([block.T @ state[own.start : own.stop] for block in Ct], dtype=complex))

    coefficients = {coefficient.key: coefficient for coefficient, _ in system.B}
    columns: dict[Hashable, Array] = {}
    for coefficient, column in _loads(team, problem):
        coefficients.setdefault(coefficient.key, coefficient)
        columns[coefficient.key] = columns.get(coefficient.key, 0) + column
    blocks = [own_rows(team, matrix, layout, "B") for matrix in system.B.matrices]

    # A column of about the size of the others keeps its digits in a block of solves.
    s = np.array(1j * problem.band.high)
    of_inputs = (
        team.sum(np.array([np.linalg.norm(block.data) ** 2 for block in blocks])) @ abs(system.B.weights(s)) ** 2
    )
    squares = [np.linalg.norm(coefficients[key](s) * column) ** 2 for key, column in columns.items()]
    if not (of_start := team.sum(np.array([sum(squares, 0.0)]))[0]):
        return Start(system, np.zeros(0), outputs)
    height = float(np.exp2(np.round(np.log2(of_start / (of_inputs or of_start)) / 2)))

    def widened(coefficient: Coefficient, block: sp.csr_array) -> Term:
        column = columns.pop(coefficient.key, np.zeros(len(own))) / height
        rows = to_csr(sp.hstack([block, sp.csr_array(column[:, None])]))
        return Term(coefficient, RowShare((system.order, system.inputs + 1), own.start, rows))

    B = [widened(coefficient, block) for (coefficient, _), block in zip(system.B, blocks, strict=True)]
    B += [widened(coefficients[key], sp.csr_array((len(own), system.inputs))) for key in list(columns)]
    D = system.D and system.D.with_matrices(np.pad(system.D.stack, ((0, 0), (0, 0), (0, 1))))
    wider = System(system.K, AffineSum(tuple(B)), system.C, D, constants=system.constants, fixed=system.fixed)
    return Start(wider, np.array([height]), outputs)


def _loads(team: Team, problem: Problem) -> Iterator[tuple[Coefficient, Array]]:
    """The terms of the initial input, with this rank's rows. A plain number moves into the column, so terms merge."""
    K, layout, state = problem.system.K, even_layout(problem.system.order, team.size), problem.resting_state
    parts = [(state_factors(K, problem.ranges), state)] if state.any() else []
    if (velocity := problem.initial_velocity) is not None:
        parts.append((velocity_factors(K, problem.ranges, problem.band.high), problem.without_fixed(velocity)))
    for factors, vector in parts:
        for number, (factor, matrix) in enumerate(zip(factors, K.matrices, strict=True), 1):
            if factor is None:
                continue
            rows = own_rows(team, matrix, layout, f"K term {number}")
            column = rows @ vector
            column[abs(column) <= _CANCELLED * (abs(rows) @ abs(vector))] = 0
            if factor.names or factor.polynomial is None:
                yield factor, column
            else:
                yield as_coefficient("s" if len(factor.polynomial) > 1 else 1, {}), factor.polynomial[-1] * column
