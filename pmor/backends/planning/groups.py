"""Choose the number of groups, give each its solver, and refuse a job that cannot fit."""

from dataclasses import dataclass, replace

import numpy as np

from pmor.backends.algebra.terms import Terms
from pmor.backends.communication.layout import Layout, even_layout
from pmor.backends.communication.stack import REMEDY, find_stack
from pmor.backends.planning.choice import DISTRIBUTED, Chooser, Coefficients
from pmor.backends.planning.resources import Stopwatch
from pmor.backends.planning.room import measure_room
from pmor.backends.solvers import libraries
from pmor.backends.solvers.base import Estimate, IterativeSolver
from pmor.backends.solvers.shift import ShiftSolver
from pmor.errors import InputError
from pmor.model.port_scales import PortScales

# A matrix with fewer entries fits any rank, and is factorised faster by one rank than by several.
_SMALL_ENTRIES = 200_000
# From here on a factorisation gains more from further ranks than a method does from further groups.
_LARGE_OPERATIONS = 5e9
_MOST_GROUPS_SMALL, _MOST_GROUPS_LARGE = 16, 4
# Where one factorisation would do, a second group pays only once more ranks no longer speed the first up.
_RANKS_FOR_ONE_FACTORIZATION = 32


@dataclass(frozen=True)
class GroupOptions:
    """What the user asked for; None leaves the choice to the plan."""

    solver: str = "auto"
    groups: int | None = None
    node_memory: float | None = None
    basis_columns: int = 100
    """About how many real vectors the method will hold."""
    keeps_factors: bool = False
    """Whether the method makes do with one factorisation if they are costly."""
    needs_small_values: bool = False
    """Whether the error is relative to |H| at each frequency, however small that is."""
    lifts: bool = True
    """Whether unknowns that an input drives may move to B(s) and D(s)."""
    normalises: bool = False
    """Whether the ports are divided by their sizes."""
    units: PortScales | None = None
    """What they are divided by instead, to go on with the vectors of an earlier run."""


@dataclass(frozen=True)
class Plan:
    backend: str
    solver: str
    symmetric: bool
    paired: bool
    """Whether C is a multiple of B^T."""
    term_entries: int
    ranks: int
    groups: int
    estimate: Estimate
    memory_needed: float
    """Bytes on one rank, as the mean over the fullest node."""
    memory_allowed: float
    node_ranks: int
    """How many share that node."""
    notices: tuple[str, ...]
    real_shift: float | None = None
    """Where the solver can make real factors."""

    @property
    def collocated(self) -> bool:
        """Whether the left solves are the right ones."""
        return self.symmetric and self.paired

    @property
    def shortage(self) -> str | None:
        if self.memory_needed <= self.memory_allowed:
            return None
        fewer = "use fewer --groups, " if self.groups > 1 else ""
        disk = "keep the factors on disk with PETSC_OPTIONS='-mat_mumps_icntl_22 1', " * (self.solver == "mumps")
        return (
            f"this job needs about {self.memory_needed / 1e9:.3g} GB on each rank, but has "
            f"{self.memory_allowed / 1e9:.3g} GB; {fewer}use more nodes, {disk}"
            "or state the memory of a node with --memory"
        )


@dataclass(frozen=True)
class Groups:
    """The groups of a team, as one rank sees them."""

    members: list[range]
    own: int
    solver: ShiftSolver
    plan: Plan


def form_groups(
    terms: Terms, coefficients: Coefficients, options: GroupOptions, watch: Stopwatch, cores: int
) -> Groups:
    """Split the team, copy the terms to each group and analyse them there. Collective."""
    team, name = terms.team, options.solver
    _check(options, terms)
    room = measure_room(terms, options.node_memory, options.basis_columns)
    chooser = Chooser(name, terms, coefficients, room, cores, 1, options.keeps_factors, options.needs_small_values)
    count, choice = options.groups, None
    if count is None and (team.size == 1 or name not in ("auto", "mumps")):
        # Multigrid gains as much from further ranks as further groups would, and needs no copies.
        count = 1 if name == "iterative" else team.size
    if count is None and room.entries <= _SMALL_ENTRIES:
        count = _group_counts(team.size, _MOST_GROUPS_SMALL)[0]
    if count is None:
        with watch.phase("factorize"):
            choice = chooser.choose()
        estimate = choice.solver.estimate
        most = 1 if isinstance(choice.solver, IterativeSolver) else _most_groups(estimate, team.size, options)
        count = next((g for g in _group_counts(team.size, most) if room.needed(estimate, g) <= 0.8 * room.allowed), 1)
        if count > 1:
            choice.solver.close()

    members = even_layout(team.size, count)
    own = next(number for number, ranks in enumerate(members) if team.rank in ranks)
    with watch.phase("distribute"):
        copy = terms if count == 1 else terms.copy_to(team.split(own), group_layouts(terms.order, members))
    chooser = replace(chooser, terms=copy, groups=count)
    with watch.phase("factorize"), team.agree(copy.team):
        if choice is None or count > 1:
            choice = chooser.choose(may_iterate=choice is None)
        choice = chooser.roughened(choice)
    solver = choice.solver
    backend = "dense" if name == "dense" else "scipy" if team.comm is None else "petsc"
    structure = terms.symmetric, terms.has_paired_ports(), int(team.sum(np.array([t.local.nnz for t in terms.K])).sum())
    memory = room.needed(solver.estimate, count), room.allowed, room.node_ranks
    plan = Plan(backend, solver.name, *structure, team.size, count, solver.estimate, *memory, choice.notices)
    if solver.estimate.is_real:
        plan = replace(plan, real_shift=coefficients.real_shift)
    return Groups(members, own, ShiftSolver(copy, choice, watch, cores), team.broadcast(plan))


def group_layouts(order: int, members: list[range]) -> Layout:
    """The rows of every rank within its group."""
    return [rows for ranks in members for rows in even_layout(order, len(ranks))]


def _check(options: GroupOptions, terms: Terms) -> None:
    ranks = terms.team.size
    if (options.groups or 1) > ranks:
        raise InputError(f"{options.groups} groups need as many ranks, but there are {ranks}; lower --groups")
    if options.solver in DISTRIBUTED and terms.team.comm is None:
        raise InputError(f"the solver {options.solver} is not available ({find_stack().fault}); {REMEDY}")
    if options.solver == "pardiso" and not all(terms.team.gather_all(libraries.mkl() is not None)):
        raise InputError("the solver pardiso needs Intel's MKL; install the extra 'fast' (Linux or Windows on x86-64)")
    if options.solver not in ("auto", *DISTRIBUTED) and options.groups not in (None, ranks):
        raise InputError(f"the solver {options.solver} runs on one rank; leave out --groups, or use mumps")


def _most_groups(estimate: Estimate, ranks: int, options: GroupOptions) -> int:
    if estimate.operations <= _LARGE_OPERATIONS:
        return _MOST_GROUPS_SMALL
    return min(_MOST_GROUPS_LARGE, max(1, ranks // _RANKS_FOR_ONE_FACTORIZATION) if options.keeps_factors else ranks)


def _group_counts(ranks: int, most: int) -> list[int]:
    """The counts worth trying, largest first: those that give equal groups, if there are any but 1."""
    counts = range(min(ranks, most), 0, -1)
    even = [count for count in counts if ranks % count == 0]
    return even if len(even) > 1 else list(counts)
