"""Factors that PETSc lacks, by MUMPS' own library, on all ranks of a group: real, rough, or else complex ones."""

import numpy as np

from pmor.backends.algebra.assembly import Assembly
from pmor.backends.algebra.terms import Terms
from pmor.backends.communication.layout import move_rows
from pmor.backends.solvers.base import DirectSolver, Estimate, TooRough, Unavailable, Unfit, in_blocks
from pmor.backends.solvers.mumps import controls as mumps_controls
from pmor.backends.solvers.mumps.instance import ANALYSE, FACTORIZE, SOLVE, Instance
from pmor.backends.solvers.ordering import graph_of_nodes, nested_dissection, unknowns_a_node
from pmor.backends.solvers.real_factors import solve_in_parts
from pmor.backends.solvers.rough_factors import fits_single_precision
from pmor.errors import SolverError
from pmor.model.matrix import Array

# Entries of CNTL, numbered from 0.
_PIVOT_THRESHOLD, _ROUGHNESS = 0, 6


class OrderedPattern:
    """The entries of K and their order of elimination, numbered from 1. Solvers of any precision can share it."""

    def __init__(self, terms: Terms) -> None:
        """Collective."""
        self.assembly = Assembly(terms, upper=terms.symmetric)
        pattern, start = self.assembly.pattern, terms.rows.start
        self.rows = np.add(self.assembly.entry_rows(), start + 1, dtype=np.int32)
        self.columns = np.add(pattern.indices, 1, dtype=np.int32)
        self.node_size = unknowns_a_node(terms.team, pattern, start)
        graph = graph_of_nodes(terms.team, pattern, start, self.node_size)
        places = None if graph is None else nested_dissection(graph, self.node_size)
        self.places = None if places is None else np.add(places, 1, dtype=np.int32)
        """Only on the root, and only with METIS."""
        self.is_ordered = terms.team.broadcast(places is not None)


class MumpsLibrarySolver(DirectSolver):
    """LDL^T if all terms are symmetric, else LU. Where it fails it is unfit, so that other factors can take over."""

    name = "mumps"

    def __init__(
        self, terms: Terms, *, real: bool, roughness: float = 0.0, pattern: OrderedPattern | None = None
    ) -> None:
        """Makes the one symbolic analysis, or raises Unavailable. `pattern` is that of an earlier solver."""
        if terms.order >= 2**31:
            raise Unavailable("the model has more unknowns than MUMPS' integers can count")
        scalar = np.float32 if fits_single_precision(roughness) else np.float64 if real else np.complex128
        self._team, self._layout = terms.team, terms.layout
        self._mumps = mumps = Instance(terms.team, scalar, symmetric=terms.symmetric)
        self.pattern = pattern = pattern or OrderedPattern(terms)
        self.assembly = pattern.assembly
        mumps.state.n, mumps.state.nnz_loc = terms.order, len(pattern.rows)
        mumps.lend(irn_loc=pattern.rows, jcn_loc=pattern.columns, perm_in=pattern.places)
        # 7: the given ordering, or else MUMPS' best.
        # 8: the terms are scaled for the real shift, but other shifts are scaled anew.
        # 18: the entries are distributed. 28: sequential analysis, which alone honours the ordering.
        mumps.set_controls({7: 1 if pattern.is_ordered else 7, 8: 0 if real else 7, 18: 3, 28: 1})
        mumps.set_controls(mumps_controls.node_controls(pattern.node_size))
        mumps.set_controls(mumps_controls.root_controls(terms.team.size))
        self._usual_threshold = mumps.state.cntl[_PIVOT_THRESHOLD]
        if roughness:
            # 35: low-rank factors, also in the solves. 36: compress a block only once it has been solved for,
            # which is far more accurate. The search for pivots takes a fifth of the time, and the factors are tested.
            mumps.set_controls({35: 2, 36: 0})
            mumps.state.cntl[_ROUGHNESS], mumps.state.cntl[_PIVOT_THRESHOLD] = roughness, 0.0
        with terms.team.waiting_for_root():
            status = mumps.run(ANALYSE)
        if status < 0:
            cause = self._failure()
            self.close()
            raise Unavailable(cause)
        self.estimate = self._estimated(real, roughness)

    def _estimated(self, real: bool, roughness: float) -> Estimate:
        """The operations and entries are those of exact factors, since the ranks of the blocks are not known yet."""
        mumps = self._mumps
        names = {number: name for name, number in mumps_controls.ORDERINGS.items()} | {1: "metis"}
        # After exact real factors a run may go over to complex ones unchecked, so the plan must have room for those.
        megabytes = mumps.infog(37) if roughness else 2 * mumps.infog(17) if real else mumps.infog(17)
        ordering, entries = names.get(mumps.infog(7), "no"), mumps_controls.count(mumps.infog(20))
        return Estimate(mumps.state.rinfog[0], 1e6 * megabytes, ordering, entries, real, roughness)

    def factorize(self, values: Array) -> bool:
        mumps = self._mumps
        mumps.lend(a_loc=np.ascontiguousarray(values.real if self.estimate.is_real else values, mumps.scalar))
        status = self._factorize()
        if status in mumps_controls.SINGULAR and mumps.state.cntl[_PIVOT_THRESHOLD] != self._usual_threshold:
            # Lagrange multipliers have zeros on the diagonal.
            mumps.state.cntl[_PIVOT_THRESHOLD] = self._usual_threshold
            status = self._factorize()
        mumps.lend(a_loc=None)
        if status < 0 and self.estimate.roughness:
            raise TooRough(0.0)
        if status < 0 and status not in mumps_controls.SINGULAR:
            raise Unfit(self._failure())
        return status >= 0

    def _factorize(self) -> int:
        for _ in range(mumps_controls.WORKSPACE_RETRIES + 1):
            self.factorizations += 1
            if (status := self._mumps.run(FACTORIZE)) not in mumps_controls.WORKSPACE_TOO_SMALL:
                break
            self._mumps.set_controls({14: mumps_controls.wider_margin(self._mumps.state.icntl[13])})
        return status

    def solve(self, right_sides: Array, *, transposed: bool = False) -> Array:
        self._mumps.set_controls({9: int(not transposed)})
        width = mumps_controls.COLUMNS_AT_ONCE
        if self.estimate.is_real:
            return solve_in_parts(self._team, self._solve_block, right_sides, width)
        return in_blocks(self._solve_block, right_sides, width)

    def _solve_block(self, right_sides: Array) -> Array:
        if self._mumps.scalar is not np.float32:
            return self._solve_on_root(right_sides)
        # Single precision has a narrow range.
        sizes = np.sqrt(self._team.sum(np.einsum("ij,ij->j", right_sides, right_sides)))
        scaled = np.divide(right_sides, sizes, out=np.empty(right_sides.shape, np.float32), casting="same_kind")
        return np.multiply(self._solve_on_root(scaled), sizes, order="C")

    def _solve_on_root(self, right_sides: Array) -> Array:
        """The group's first rank holds the whole block, and MUMPS overwrites it."""
        team, mumps, order = self._team, self._mumps, self._layout[-1].stop
        on_root = [range(order), *[range(0)] * (team.size - 1)]
        whole = move_rows(team, right_sides, self._layout[team.rank].start, on_root)
        block: Array = np.array(whole, mumps.scalar, order="F")
        mumps.state.nrhs, mumps.state.lrhs = block.shape[1], order
        mumps.lend(rhs=block)
        status = mumps.run(SOLVE)
        mumps.lend(rhs=None)
        if status < 0:
            raise SolverError(self._failure())
        return move_rows(team, block, 0, self._layout)

    def _failure(self) -> str:
        return mumps_controls.explanation(self._mumps.infog(1), self._mumps.infog(2))

    def close(self) -> None:
        self._mumps.close()
