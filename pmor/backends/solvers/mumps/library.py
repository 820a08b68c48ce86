"""Factors in the kind of scalar that PETSc lacks, by MUMPS' own library, on all ranks of a group."""

import numpy as np

from pmor.backends.algebra.assembly import Assembly
from pmor.backends.algebra.terms import Terms
from pmor.backends.communication.layout import move_rows
from pmor.backends.solvers.base import DirectSolver, Estimate, Unfit, in_blocks
from pmor.backends.solvers.mumps import controls as mumps_controls
from pmor.backends.solvers.mumps import instance as mumps_instance
from pmor.backends.solvers.ordering import graph_of_nodes, nested_dissection, unknowns_a_node
from pmor.backends.solvers.real_factors import solve_in_parts
from pmor.errors import SolverError
from pmor.model.matrix import Array


class MumpsLibrarySolver(DirectSolver):
    """LDL^T if all terms are symmetric, else LU. Where it fails it is unfit, so that complex factors can take over."""

    name = "mumps"

    def __init__(self, terms: Terms, instance: mumps_instance.Instance, *, real: bool) -> None:
        """Takes the instance over, and makes the one symbolic analysis."""
        self._team, self._layout, self._mumps = terms.team, terms.layout, instance
        self._dtype = float if real else complex
        self.assembly = Assembly(terms, upper=terms.symmetric)
        pattern, start, state = self.assembly.pattern, terms.rows.start, instance.state
        size = unknowns_a_node(terms.team, pattern, start)
        state.n, state.nnz_loc = terms.order, pattern.nnz
        rows, columns = (
            np.add(one, 1, dtype=np.int32) for one in (self.assembly.entry_rows() + start, pattern.indices)
        )
        instance.lend(irn_loc=rows, jcn_loc=columns)
        graph = graph_of_nodes(terms.team, pattern, start, size)
        places = None if graph is None else nested_dissection(graph, size)
        instance.lend(perm_in=None if places is None else np.add(places, 1, dtype=np.int32))
        # 7: the given ordering, or else MUMPS' best on the graph of nodes (15).
        # 8: the terms are scaled for the real shift, but other shifts are scaled anew.
        # 18: the entries are distributed. 28: sequential analysis, which alone honours the ordering.
        ordering = {7: 1} if terms.team.broadcast(places is not None) else {7: 7} | mumps_controls.node_controls(size)
        instance.set_controls(
            ordering | {8: 0 if real else 7, 18: 3, 28: 1} | mumps_controls.root_controls(terms.team.size)
        )
        with terms.team.waiting_for_root():
            self.is_analysed = instance.run(mumps_instance.ANALYSE) >= 0
        names = {number: name for name, number in mumps_controls.ORDERINGS.items()} | {1: "metis"}
        # A run may go over to complex factors, so the plan must have room for those.
        memory, entries = (2e6 if real else 1e6) * instance.infog(17), mumps_controls.count(instance.infog(20))
        self.estimate = Estimate(state.rinfog[0], memory, names.get(instance.infog(7), "no"), entries, real)

    def factorize(self, values: Array) -> bool:
        self._mumps.lend(a_loc=np.ascontiguousarray(values.real if self.estimate.is_real else values, self._dtype))
        for _ in range(mumps_controls.WORKSPACE_RETRIES + 1):
            self.factorizations += 1
            if (status := self._mumps.run(mumps_instance.FACTORIZE)) not in mumps_controls.WORKSPACE_TOO_SMALL:
                break
            self._mumps.set_controls({14: mumps_controls.wider_margin(self._mumps.state.icntl[13])})
        self._mumps.lend(a_loc=None)
        if status < 0 and status not in mumps_controls.SINGULAR:
            raise Unfit(self._failure())
        return status >= 0

    def solve(self, right_sides: Array, *, transposed: bool = False) -> Array:
        self._mumps.set_controls({9: int(not transposed)})
        width = mumps_controls.COLUMNS_AT_ONCE
        if self.estimate.is_real:
            return solve_in_parts(self._team, self._solve_block, right_sides, width)
        return in_blocks(self._solve_block, right_sides, width)

    def _solve_block(self, right_sides: Array) -> Array:
        """The group's first rank holds the whole block, and MUMPS overwrites it."""
        team, state, order = self._team, self._mumps.state, self._layout[-1].stop
        on_root = [range(order), *[range(0)] * (team.size - 1)]
        block = np.array(move_rows(team, right_sides, self._layout[team.rank].start, on_root), self._dtype, order="F")
        state.nrhs, state.lrhs = block.shape[1], order
        self._mumps.lend(rhs=block)
        status = self._mumps.run(mumps_instance.SOLVE)
        self._mumps.lend(rhs=None)
        if status < 0:
            raise SolverError(self._failure())
        return move_rows(team, block, 0, self._layout)

    def _failure(self) -> str:
        return mumps_controls.explanation(self._mumps.infog(1), self._mumps.infog(2))

    def close(self) -> None:
        self._mumps.close()


def mumps_library_solver(terms: Terms, *, real: bool) -> MumpsLibrarySolver | None:
    """None where the library cannot be used. Collective."""
    if terms.order >= 2**31 or not (instance := mumps_instance.start(terms.team, symmetric=terms.symmetric, real=real)):
        return None
    if not (solver := MumpsLibrarySolver(terms, instance, real=real)).is_analysed:
        solver.close()
    return solver if solver.is_analysed else None
