"""The memory that a job needs and has, on the node where it is shortest."""

from dataclasses import dataclass

from pmor.backends.algebra.terms import Terms
from pmor.backends.planning.limits import memory_limit
from pmor.backends.planning.resources import free_memory, held_memory
from pmor.backends.solvers.base import Estimate

# What MUMPS' analysis gathers and builds on a group's first rank.
_ANALYSIS_BYTES_AN_ENTRY, _ANALYSIS_BYTES_A_ROW = 40, 200


@dataclass(frozen=True)
class Room:
    """Memory is in bytes for one rank, as the mean over its node."""

    held: float
    allowed: float
    node_ranks: int
    ranks: int
    rows: int
    entries: int
    """Of the largest term."""
    terms: int
    ports: int
    basis_columns: int

    def needed(self, estimate: Estimate, groups: int) -> float:
        """What is held already, a share of a group's work, and one of the basis."""
        copy = 12 * self.entries * self.terms if groups > 1 else 0
        group = estimate.memory + copy + 40 * self.entries + 64 * self.rows * self.ports
        return self.held + group / (self.ranks // groups) + 8 * self.rows * self.basis_columns / self.ranks

    def fits(self, estimate: Estimate, groups: int) -> bool:
        return self.needed(estimate, groups) <= self.allowed

    @property
    def fits_analysis(self) -> bool:
        gathered = _ANALYSIS_BYTES_AN_ENTRY * self.entries + _ANALYSIS_BYTES_A_ROW * self.rows
        return self.held + gathered / self.node_ranks <= self.allowed


def measure_room(terms: Terms, node_memory: float | None, basis_columns: int) -> Room:
    """`node_memory` is the user's word on what a node allows. Collective."""
    team = terms.team
    own, shared = zip(*team.gather_on_node(held_memory()), strict=True)
    held, count = sum(own) + max(shared), team.node_size
    allowed = min(free_memory() + held, memory_limit(count)) if node_memory is None else node_memory
    shortest = min(team.gather_all((held / count, allowed / count, count)), key=lambda node: node[1] - node[0])
    ports = terms.B[0].shape[1] + terms.Ct[0].shape[1]
    return Room(*shortest, team.size, terms.order, terms.entries(), len(terms.K), ports, basis_columns)
