"""What each operation on the full model costs, in operations of a dense matrix product.

Methods choose by these counts and never by the clock, so that runs repeat. The factors allow for work that
waits on memory and not on arithmetic. They were fitted to MUMPS and OpenBLAS, and a factor of two does no harm.
"""

from dataclasses import dataclass

from pmor.backends.solvers.base import Estimate

_COMPLEX = 4
_FACTOR_ENTRY_BUILT, _FACTOR_ENTRY_READ, _FACTOR_ENTRY_USED = 1000, 80, 20
_ROW_VISITED, _ROW_OF_A_COLUMN = 5000, 1000
_SPARSE_ENTRY, _BASIS_ENTRY = 20, 30
_ENTRY_ANALYSED, _ENTRY_ITERATED = 100_000, 2000
_ROUGH_ITERATIONS = 3


@dataclass(frozen=True)
class Prices:
    rows: int
    term_entries: int
    """Of all terms together."""
    factors: Estimate
    iterates: bool = False
    """Whether there are no factors, so that a correction is as good at any point."""

    @property
    def factorization(self) -> float:
        return _COMPLEX * self.factors.operations + _FACTOR_ENTRY_BUILT * self.factors.entries

    @property
    def analysis(self) -> float:
        """The search for an ordering, which further ranks do not shorten."""
        return _ENTRY_ANALYSED * self.term_entries

    @property
    def iteration(self) -> float:
        """One cycle of multigrid and one Krylov step, for one column."""
        return _ENTRY_ITERATED * self.term_entries

    def solve(self, columns: int) -> float:
        """One call of the solver, with the residuals that go into it."""
        entries = self.factors.entries
        each = _FACTOR_ENTRY_USED * entries + _ROW_OF_A_COLUMN * self.rows + 2 * _SPARSE_ENTRY * self.term_entries
        each += _ROUGH_ITERATIONS * self.iteration * self.iterates
        return _FACTOR_ENTRY_READ * entries + _ROW_VISITED * self.rows + columns * each

    def extension(self, columns: int, order: int) -> float:
        """Adding complex columns to a real basis of this order, and projecting on them."""
        return 2 * columns * (_SPARSE_ENTRY * self.term_entries + _BASIS_ENTRY * self.rows * order)
