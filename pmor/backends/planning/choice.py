"""Which solver a group gets, and which takes over if that one fails. Everything here is collective."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pmor.backends.algebra.terms import Terms, weighted
from pmor.backends.communication.stack import find_stack
from pmor.backends.planning.prices import Prices
from pmor.backends.planning.room import Room
from pmor.backends.solvers import libraries
from pmor.backends.solvers.base import Choice, DirectSolver, Estimate, IterativeSolver, TooRough, Unavailable, Unfit
from pmor.backends.solvers.lapack import NARROW, BandedSolver, DenseSolver
from pmor.backends.solvers.mumps.library import MumpsLibrarySolver, OrderedPattern
from pmor.backends.solvers.pardiso import PardisoSolver
from pmor.backends.solvers.real_factors import is_nearly_real
from pmor.backends.solvers.relative import Relative
from pmor.backends.solvers.rough_factors import roughness_for
from pmor.backends.solvers.superlu import SuperLuSolver
from pmor.choices import MANY_PORTS
from pmor.errors import SolverError
from pmor.messages import Remark
from pmor.model.matrix import Array

DISTRIBUTED = ("mumps", "iterative")

# A direct solver cannot fail to converge, so it is kept until it costs this many times more.
_FAR_MORE = 3
# Multigrid at its best takes this many iterations for the trial's residual.
_TRIAL_RESIDUAL, _BEST_ITERATIONS = 1e-6, 12
# An adaptive run makes about this many factorisations, or iterates as long as this many trials for each port.
_ADAPTIVE_FACTORIZATIONS, _ADAPTIVE_TRIALS = 3, 5
# With fewer entries, MUMPS' analysis takes too few seconds to be worth avoiding.
_LONG_ANALYSIS = 1e7
# With fewer entries, factors are too cheap to be kept, so they are complex at once.
_WORTH_REAL_FACTORS = 5e5
# With rough factors, their test and the first true solve take this many calls of the solver more.
_FURTHER_SOLVES = 8
# Measured on GAMG: both matrices, the levels and their set-up; and the vectors of flexible GMRES.
_BYTES_AN_ENTRY, _BYTES_A_ROW = 80, 600


@dataclass(frozen=True)
class Coefficients:
    """Those of K."""

    typical: Array
    on_band: Array
    """A row for each of some frequencies."""
    real_shift: float | None = None
    """A real s whose factors can serve the band."""
    at_real_shift: Array | None = None


@dataclass(frozen=True)
class Chooser:
    """For one of `groups` groups, which holds these terms."""

    name: str
    """The solver that the user asked for."""
    terms: Terms
    coefficients: Coefficients
    room: Room
    cores: int
    groups: int
    is_adaptive: bool
    needs_small_values: bool

    def choose(self, *, may_iterate: bool = True) -> Choice:
        name, terms = self.name, self.terms
        if name in ("dense", "superlu"):
            return Choice(DenseSolver(terms) if name == "dense" else SuperLuSolver(terms))
        if name == "iterative":
            return Choice(self._iterative(), self._take_over)
        if name == "banded" or (name == "auto" and terms.team.size == 1 and self.room.entries <= NARROW * terms.order):
            banded = BandedSolver(terms)
            if name == "banded" or banded.width <= NARROW:
                return Choice(banded, self._with_pivoting)
            del banded
        has_choice = name == "auto" and may_iterate and terms.team.comm is not None
        if has_choice and Relative(terms).suits(self.coefficients.on_band):
            return self._cheaper()
        return self._by_factors()

    def _by_factors(self) -> Choice:
        """Real factors where they serve. Going over to complex ones is routine, and needs no notice."""
        weights = self.coefficients.at_real_shift
        has_many_solves = self.room.ports >= 2 * MANY_PORTS
        is_worth_it = self.is_adaptive and (self.room.entries >= _WORTH_REAL_FACTORS or has_many_solves)
        if not is_worth_it or weights is None or not is_nearly_real(self.terms, weights):
            return self._by_complex_factors()
        if pardiso := self._pardiso(weights, real=True):
            return Choice(pardiso, lambda _: self._by_complex_factors())
        try:
            exact = self._mumps_library(real=True)
        except Unavailable as cause:
            notice = Remark(f"real factors would be several times faster, but {cause}")
            return replace(self._by_complex_factors(), notices=(notice,))
        return Choice(exact, lambda _: self._by_complex_factors())

    def roughened(self, choice: Choice) -> Choice:
        """With rough factors in place of exact real ones, if the operations that they save outweigh further solves.

        This comes last, so that iteration and groups are weighed against the exact factors that may have to follow.
        """
        exact, weights = choice.solver, self.coefficients.at_real_shift
        if not (isinstance(exact, MumpsLibrarySolver) and exact.estimate.is_real) or weights is None:
            return choice
        prices = Prices(self.room.rows, self.room.entries, exact.estimate)
        if exact.estimate.operations < _FURTHER_SOLVES * prices.solve(self.room.ports // 2):
            return choice
        roughness = roughness_for(self.terms, weights)
        if not roughness:
            return choice
        try:
            rough = self._mumps_library(real=True, roughness=roughness, pattern=exact.pattern)
        except Unavailable:
            return choice
        exact.close()
        return Choice(rough, partial(self._after_rough_factors, rough.pattern), choice.notices)

    def _after_rough_factors(self, pattern: OrderedPattern, cause: Unfit) -> Choice:
        """The plan had room for the rough factors alone, so that of their successors is checked here."""
        if isinstance(cause, TooRough):
            solver = self._mumps_library(real=True, roughness=cause.roughness, pattern=pattern)
            choice = Choice(solver, partial(self._after_rough_factors, pattern))
        else:
            choice = self._by_complex_factors()
        if shortage := self._shortage(choice):
            raise SolverError(
                f"the low-rank factors cannot serve the rest of this run, and better ones {shortage}; "
                "go on with --resume on more nodes, or with PETSC_OPTIONS='-mat_mumps_icntl_22 1' for factors on disk"
            )
        return choice

    def _shortage(self, choice: Choice) -> str | None:
        """Closes a solver that does not fit."""
        estimate = choice.solver.estimate
        if self.room.fits(estimate, self.groups):
            return None
        choice.solver.close()
        needed, allowed = self.room.needed(estimate, self.groups) / 1e9, self.room.allowed / 1e9
        return f"would need {needed:.3g} GB on each rank, which has {allowed:.3g} GB"

    def _by_complex_factors(self) -> Choice:
        if pardiso := self._pardiso(self.coefficients.typical, real=False):
            return Choice(pardiso, self._with_pivoting)
        return Choice(self._pivoting_solver())

    def _with_pivoting(self, cause: object) -> Choice:
        solver = self._pivoting_solver()
        return Choice(solver, None, (f"{cause}; going on with {solver.name}",))

    def _pardiso(self, weights: Array, *, real: bool) -> DirectSolver | None:
        is_wanted = self.name == "pardiso" or (self.name == "auto" and self.room.ranks == 1 and not self._tunes_mumps)
        if not is_wanted or not (library := libraries.mkl()):
            return None
        try:
            return PardisoSolver(library, self.terms, weights, self.cores, real=real)
        except Unfit:
            return None

    def _mumps_library(
        self, *, real: bool, roughness: float = 0.0, pattern: OrderedPattern | None = None
    ) -> MumpsLibrarySolver:
        """Or raise Unavailable."""
        if self.terms.team.comm is None:
            raise Unavailable("they need PETSc with MUMPS, or the extra 'fast'")
        if self._tunes_mumps:
            raise Unavailable("the options for MUMPS in PETSC_OPTIONS reach only PETSc's own factors")
        return MumpsLibrarySolver(self.terms, real=real, roughness=roughness, pattern=pattern)

    @property
    def _tunes_mumps(self) -> bool:
        """Whether the user gave options for MUMPS, which reach only the instance that PETSc drives."""
        if self.terms.team.comm is None:
            return False
        from pmor.backends.solvers.petsc import has_mumps_options

        return has_mumps_options()

    def _pivoting_solver(self) -> DirectSolver:
        """One that solves any regular matrix."""
        if self.terms.team.comm is None:
            return SuperLuSolver(self.terms)
        # In real scalars, PETSc would take twice the operations and the memory.
        if not find_stack().is_complex:
            with suppress(Unavailable):
                return self._mumps_library(real=False)
        from pmor.backends.solvers.mumps.through_petsc import MumpsSolver

        return MumpsSolver(self.terms, self.coefficients.typical)

    @property
    def _iterative_estimate(self) -> Estimate:
        return Estimate(memory=_BYTES_AN_ENTRY * self.room.entries + _BYTES_A_ROW * self.room.rows)

    def _iterative(self) -> IterativeSolver:
        from pmor.backends.solvers.krylov import KrylovSolver

        return KrylovSolver(self.terms, self._iterative_estimate)

    def _cheaper(self) -> Choice:
        """For terms that suit iteration. A trial solve shows whether they keep that promise."""
        room, unit = self.room, self._price_of_iterating
        # Only factors resolve an output that is far below the largest state.
        is_thrifty = not self.needs_small_values
        analysis = self.terms.team.size * Prices(room.rows, room.entries, Estimate()).analysis
        is_too_slow = is_thrifty and analysis > _BEST_ITERATIONS * unit
        if room.entries > _LONG_ANALYSIS and (is_too_slow or not room.fits_analysis):
            return self._tried("a factorisation would first need one rank to analyse the whole model", np.inf)
        direct = self._by_factors()
        factors, count = direct.solver.estimate, _ADAPTIVE_FACTORIZATIONS if self.is_adaptive else 1
        affordable = count * Prices(room.rows, room.entries, factors).factorization / (_FAR_MORE * unit)
        if not room.fits(factors, self.groups) and self._iterative_estimate.memory < factors.memory:
            reason, affordable = f"the factors would take {factors.memory / 1e9:.3g} GB, which do not fit", np.inf
        elif is_thrifty and affordable > _BEST_ITERATIONS:
            reason = f"a factorisation would take {factors.operations:.2g} operations, which costs far more"
        else:
            return direct
        direct.solver.close()
        return self._tried(reason, affordable)

    @property
    def _price_of_iterating(self) -> float:
        """Of a whole adaptive run, or of one point of another method, if a trial takes one iteration."""
        solves = _ADAPTIVE_TRIALS * min(self.room.ports, 24) if self.is_adaptive else self.terms.B[0].shape[1] + 1
        return solves * Prices(self.room.rows, self.room.entries, Estimate()).iteration

    def _tried(self, reason: str, affordable: float) -> Choice:
        solver, verdict = self._iterative(), ""
        # A job that is too large either way is refused with the smaller need.
        if self.room.fits(solver.estimate, self.groups):
            B = weighted(np.ones(len(self.terms.B)), self.terms.B)
            solver.move_to(self.coefficients.typical)
            try:
                solver.converge(B @ np.exp(2j * np.arange(B.shape[1]) ** 2)[:, None], None, _TRIAL_RESIDUAL)
                verdict = f"it took {solver.effort.iterations} iterations" * (solver.effort.iterations > affordable)
            except Unfit as cause:
                verdict = str(cause)
        if not verdict:
            notice = f"solving by iteration, since {reason}; --solver mumps insists on factors"
            return Choice(solver, self._take_over, (notice,))
        solver.close()
        self._require_analysis(verdict)
        return replace(self._by_factors(), notices=(f"an iterative solve was tried and given up: {verdict}",))

    def _take_over(self, cause: Unfit) -> Choice:
        self._require_analysis(str(cause))
        choice = self._with_pivoting(f"the iterative solver failed: {cause}")
        if shortage := self._shortage(choice):
            raise self._dead_end(str(cause), shortage)
        return choice

    def _require_analysis(self, cause: str) -> None:
        if not self.room.fits_analysis:
            raise self._dead_end(cause, "cannot even be analysed in the memory of a node")

    @staticmethod
    def _dead_end(cause: str, factors: str) -> SolverError:
        return SolverError(
            f"the iterative solver failed: {cause}. A factorisation {factors}. Waves and thin structures need one: "
            "use --solver mumps on more nodes, or with PETSC_OPTIONS='-mat_mumps_icntl_22 1' for factors on disk. "
            "Otherwise lower the band, or choose -ksp_gmres_restart, -ksp_max_it or -pc_type in PETSC_OPTIONS"
        )
