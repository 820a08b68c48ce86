"""Real factors by MUMPS, for K at a real s. They take a quarter of the operations of complex ones, and half the memory.

The real and the imaginary parts of the right-hand sides are solved for as one block.
"""

import numpy as np

from pmor.backends.algebra.assembly import Assembly
from pmor.backends.algebra.terms import Terms
from pmor.backends.communication.layout import move_rows
from pmor.backends.solvers import dmumps, mumps_codes
from pmor.backends.solvers.base import DirectSolver, Estimate, Unfit
from pmor.backends.solvers.ordering import nested_dissection, unknowns_a_node
from pmor.errors import SolverError
from pmor.model.matrix import Array


class RealMumpsSolver(DirectSolver):
    """LDL^T if all terms are symmetric, else LU. It is unfit for complex values, and when it fails."""

    name = "mumps"
    is_real = True

    def __init__(self, terms: Terms, instance: dmumps.Instance) -> None:
        """Takes the instance over, and makes the one symbolic analysis."""
        self._team, self._layout, self._mumps = terms.team, terms.layout, instance
        self.assembly = Assembly(terms, upper=terms.symmetric)
        pattern, start, state = self.assembly.pattern, terms.rows.start, instance.state
        size = unknowns_a_node(terms.team, pattern, start)
        places = nested_dissection(terms.team, pattern, start, size)
        state.n, state.nnz_loc = terms.order, pattern.nnz
        rows, columns = (
            np.add(one, 1, dtype=np.int32) for one in (self.assembly.entry_rows() + start, pattern.indices)
        )
        instance.lend(
            irn_loc=rows, jcn_loc=columns, perm_in=None if places is None else np.add(places, 1, dtype=np.int32)
        )
        # 7: the given ordering, or else MUMPS' best on the graph of nodes (15). 8: the terms are scaled already.
        # 18: the entries are distributed.
        ordering = {7: 1} if places is not None else {7: mumps_codes.ORDERINGS["metis"], 15: -size * (size > 1)}
        instance.set_controls(ordering | {8: 0, 18: 3, 28: 1})
        self.is_analysed = instance.run(dmumps.ANALYSE) >= 0
        entries = instance.infog(20)  # in millions if negative
        # A run may go over to complex factors, so the plan must have room for those.
        self.estimate = Estimate(state.rinfog[0], 2e6 * instance.infog(17), "metis", max(entries, -1e6 * entries))

    def factorize(self, values: Array) -> bool:
        if any(self._team.gather_all(bool(values.imag.any()))):
            raise Unfit
        self._mumps.lend(a_loc=np.ascontiguousarray(values.real))
        for _ in range(mumps_codes.WORKSPACE_RETRIES + 1):
            self.factorizations += 1
            if (status := self._mumps.run(dmumps.FACTORIZE)) not in mumps_codes.WORKSPACE_TOO_SMALL:
                break
            self._mumps.set_controls({14: 3 * max(self._mumps.state.icntl[13], 20)})
        self._mumps.lend(a_loc=None)
        if status < 0 and status not in mumps_codes.SINGULAR:
            raise Unfit
        return status >= 0

    def solve(self, right_sides: Array, *, transposed: bool = False) -> Array:
        """The group's first rank holds the whole block."""
        team, state, order = self._team, self._mumps.state, self._layout[-1].stop
        parts = np.ascontiguousarray(right_sides, dtype=complex).view(float)
        used = np.flatnonzero(team.sum(parts.any(axis=0).astype(int)))
        solution, on_root = np.zeros_like(parts), [range(order), *[range(0)] * (team.size - 1)]
        self._mumps.set_controls({9: int(not transposed)})
        for first in range(0, len(used), mumps_codes.COLUMNS_AT_ONCE):
            own = used[first : first + mumps_codes.COLUMNS_AT_ONCE]
            block = np.asfortranarray(move_rows(team, parts[:, own], self._layout[team.rank].start, on_root))
            state.nrhs, state.lrhs = len(own), order
            self._mumps.lend(rhs=block)
            if (status := self._mumps.run(dmumps.SOLVE)) < 0:
                raise SolverError(f"MUMPS failed in a solve with INFOG(1) = {status}")
            solution[:, own] = move_rows(team, block, 0, self._layout)
        self._mumps.lend(rhs=None)
        return solution.view(complex)

    def close(self) -> None:
        self._mumps.close()


def real_mumps_solver(terms: Terms) -> RealMumpsSolver | None:
    """None where the real library cannot be used. Collective."""
    if terms.order >= 2**31 or not (instance := dmumps.start(terms.team, symmetric=terms.symmetric)):
        return None
    if not (solver := RealMumpsSolver(terms, instance)).is_analysed:
        solver.close()
    return solver if solver.is_analysed else None
