"""Choose the solver and the number of groups, and refuse a job that cannot fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pmor.backends.algebra.terms import Terms
from pmor.backends.communication.layout import Layout, even_layout
from pmor.backends.communication.stack import REMEDY, find_stack
from pmor.backends.planning.resources import Stopwatch, memory_per_rank, used_memory
from pmor.backends.solvers.base import Estimate, Solver
from pmor.backends.solvers.lapack import NARROW, BandedSolver, DenseSolver
from pmor.backends.solvers.shift import ShiftSolver
from pmor.backends.solvers.superlu import SuperLuSolver
from pmor.errors import InputError
from pmor.model.matrix import Array

SOLVERS = ("auto", "mumps", "banded", "superlu", "dense")

# A matrix with fewer entries fits any rank, and is factorised faster by one rank than by several.
_SMALL_ENTRIES = 200_000
# From here on a factorisation gains more from further ranks than a method does from further groups.
_LARGE_OPERATIONS = 5e9
_MOST_GROUPS_SMALL, _MOST_GROUPS_LARGE = 16, 4
# Where one factorisation would do, a second group pays only once more ranks no longer speed the first up.
_RANKS_FOR_ONE_FACTORIZATION = 32


@dataclass(frozen=True)
class Wishes:
    """What the user asked for; None leaves the choice to the plan."""

    solver: str = "auto"
    groups: int | None = None
    node_memory: float | None = None
    basis_columns: int = 100
    """About how many real vectors the method will hold."""
    keeps_factors: bool = False
    """Whether the method makes do with one factorisation if they are costly."""


@dataclass(frozen=True)
class Plan:
    backend: str
    solver: str
    symmetric: bool
    collocated: bool
    """Whether the left solves are the right ones."""
    term_entries: int
    ranks: int
    groups: int
    estimate: Estimate
    memory_needed: float
    """Bytes on one rank."""
    memory_allowed: float

    @property
    def shortage(self) -> str | None:
        if self.memory_needed <= self.memory_allowed:
            return None
        fewer = "use fewer --groups, " if self.groups > 1 else ""
        return (
            f"this job needs about {self.memory_needed / 1e9:.3g} GB on each rank, but has "
            f"{self.memory_allowed / 1e9:.3g} GB; {fewer}use more nodes, keep the factors on disk with "
            "PETSC_OPTIONS='-mat_mumps_icntl_22 1', or state the memory of a node with --memory"
        )


@dataclass(frozen=True)
class Groups:
    """The groups of a team, as one rank sees them."""

    members: list[range]
    own: int
    solver: ShiftSolver
    plan: Plan


def form_groups(terms: Terms, weights: Array, wishes: Wishes, watch: Stopwatch, cores: int) -> Groups:
    """Split the team, copy the terms to each group and analyse them there. Collective."""
    team, entries = terms.team, terms.entries()
    _check(wishes, terms)
    allowed = min(team.gather_all(memory_per_rank(team.node_size, wishes.node_memory)))
    needed = partial(_memory_needed, terms, entries, wishes.basis_columns, max(team.gather_all(used_memory())))
    count, solver, spare, ordering = wishes.groups, None, None, None
    if count is None and (team.size == 1 or wishes.solver not in ("auto", "mumps")):
        count = team.size
    if count is None and entries <= _SMALL_ENTRIES:
        count = _group_counts(team.size, _MOST_GROUPS_SMALL)[0]
    if count is None:
        with watch.phase("factorize"):
            solver = _general_solver(terms, weights, None)
        estimate, ordering = solver.estimate, solver.estimate.ordering
        most = _most_groups(estimate, team.size, wishes)
        count = next((g for g in _group_counts(team.size, most) if needed(estimate, g) <= 0.8 * allowed), 1)
        if count > 1:
            solver.close()
            solver = None

    members = even_layout(team.size, count)
    own = next(number for number, ranks in enumerate(members) if team.rank in ranks)
    with watch.phase("distribute"):
        copy = terms if count == 1 else terms.copy_to(team.split(own), group_layouts(terms.order, members))
    if solver is None:
        with watch.phase("factorize"), team.agree():
            solver, spare = _choose_solver(copy, weights, wishes.solver, ordering)
    backend = "dense" if wishes.solver == "dense" else "scipy" if team.comm is None else "petsc"
    memory = needed(solver.estimate, count)
    structure = terms.symmetric, terms.is_collocated(), int(team.sum(np.array([t.local.nnz for t in terms.K])).sum())
    plan = Plan(backend, solver.name, *structure, team.size, count, solver.estimate, memory, allowed)
    return Groups(members, own, ShiftSolver(copy, solver, spare, watch, cores), team.broadcast(plan))


def group_layouts(order: int, members: list[range]) -> Layout:
    """The rows of every rank within its group."""
    return [rows for ranks in members for rows in even_layout(order, len(ranks))]


def _check(wishes: Wishes, terms: Terms) -> None:
    ranks = terms.team.size
    if (wishes.groups or 1) > ranks:
        raise InputError(f"{wishes.groups} groups need as many ranks, but there are {ranks}; lower --groups")
    if wishes.solver == "mumps" and terms.team.comm is None:
        raise InputError(f"the solver mumps is not available ({find_stack().fault}); {REMEDY}")
    if wishes.solver not in ("auto", "mumps") and wishes.groups not in (None, ranks):
        raise InputError(f"the solver {wishes.solver} runs on one rank; leave out --groups, or use mumps")


def _most_groups(estimate: Estimate, ranks: int, wishes: Wishes) -> int:
    if estimate.operations <= _LARGE_OPERATIONS:
        return _MOST_GROUPS_SMALL
    return min(_MOST_GROUPS_LARGE, max(1, ranks // _RANKS_FOR_ONE_FACTORIZATION) if wishes.keeps_factors else ranks)


def _group_counts(ranks: int, most: int) -> list[int]:
    """The counts worth trying, largest first: those that give equal groups, if there are any but 1."""
    counts = range(min(ranks, most), 0, -1)
    even = [count for count in counts if ranks % count == 0]
    return even if len(even) > 1 else list(counts)


def _memory_needed(terms: Terms, entries: int, columns: int, held: int, estimate: Estimate, groups: int) -> float:
    """Bytes on one rank: what it holds already, its share of its group's work, and of the basis."""
    ports = terms.B[0].shape[1] + terms.Ct[0].shape[1]
    copy = 12 * entries * len(terms.K) if groups > 1 else 0
    group = estimate.memory + copy + 40 * entries + 64 * terms.order * ports
    return held + group / (terms.team.size // groups) + 8 * terms.order * columns / terms.team.size


def _choose_solver(
    terms: Terms, weights: Array, name: str, ordering: str | None
) -> tuple[Solver, Callable[[], Solver] | None]:
    """Return a group's solver, and what replaces it if its residuals are too large."""
    general = partial(_general_solver, terms, weights, ordering)
    if name == "dense":
        return DenseSolver(terms), None
    if name == "superlu":
        return SuperLuSolver(terms), None
    if name == "banded":
        return BandedSolver(terms), general
    if name == "auto" and terms.team.size == 1 and terms.entries() <= NARROW * terms.order:
        banded = BandedSolver(terms)
        if banded.width <= NARROW:
            return banded, general
    return general(), None


def _general_solver(terms: Terms, weights: Array, ordering: str | None) -> Solver:
    if terms.team.comm is None:
        return SuperLuSolver(terms)
    from pmor.backends.solvers.mumps import MumpsSolver

    return MumpsSolver(terms, weights, ordering)
