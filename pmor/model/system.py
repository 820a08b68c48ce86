"""The model H(s) = C(s) K(s)^-1 B(s) + D(s)."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from pmor.errors import InputError
from pmor.heartbeat import beat
from pmor.model.affine import AffineSum, as_sum, combine, size_text
from pmor.model.coefficient import Expression
from pmor.model.expression import check_constants
from pmor.model.fixed import as_fixed
from pmor.model.foreign import control_sums, pymor_sums
from pmor.model.matrix import Array, RowShare, load_whole, to_csr
from pmor.model.triangles import doubtful_half, is_unsymmetric, lone_half, symmetrised
from pmor.spare_cores import parallel_map

# Batches of K(s) of this many entries stay in the processor's cache.
_BATCH_ENTRIES = 1 << 16
# Loads and states are held for as many points at a time as have this many entries.
_STATE_ENTRIES = 1 << 20
_LARGEST_DENSE = 600
# Up to this order, one call for many matrices beats one LU that serves K and its transpose.
_LARGEST_BATCHED = 48
# Loads are few if the order is this many times their number. LAPACK's work space has this many columns.
_FEW_LOADS, _PANEL = 8, 32


@dataclass(frozen=True, eq=False, init=False, repr=False)
class System:
    """A linear model whose K, B, C and optional D are each a matrix or a list of (coefficient, matrix).

    A coefficient is a number, an expression in s or a callable. A matrix is a NumPy, SciPy or PETSc
    matrix; a vector is a column of B or a row of C. `constants` names numbers for the expressions.
    `symmetric` settles terms of K that have only one triangle: True mirrors them, and False takes them
    as they are. Without it, they are refused. `fixed` clamps unknowns: their numbers from 1, a text file of
    these, or one truth value for each unknown. The matrices are never changed.
    """

    K: AffineSum
    B: AffineSum
    C: AffineSum
    D: AffineSum | None
    constants: Mapping[str, complex]
    fixed: Array
    """The numbers of the clamped unknowns, from 1."""

    def __init__(
        self,
        K: Any,
        B: Any,
        C: Any,
        D: Any = None,
        *,
        constants: Mapping[str, complex] | None = None,
        symmetric: bool | None = None,
        fixed: Any = None,
    ) -> None:
        names = check_constants(constants or {})
        for role, value in zip("KBCD", (K, B, C, D), strict=True):
            parsed = None if role == "D" and value is None else as_sum(value, role, names)
            object.__setattr__(self, role, parsed)
        object.__setattr__(self, "constants", self._with_inherited(names))
        self._check_sizes()
        object.__setattr__(self, "fixed", as_fixed(fixed, self.order))
        if symmetric:
            object.__setattr__(self, "K", self._mirrored())
        elif symmetric is None and not isinstance(K, AffineSum):
            self._refuse_halves()

    @staticmethod
    def from_pymor(model: Any, mu: Mapping[str, Any] | None = None) -> "System":
        """From an LTIModel, SecondOrderModel or LinearDelayModel. Parameters become constants with the values mu."""
        sums, constants = pymor_sums(model, mu)
        return System(**sums, constants=constants, symmetric=False)

    @staticmethod
    def from_control(model: Any) -> "System":
        """From a StateSpace or a TransferFunction of python-control."""
        return System(**control_sums(model), symmetric=False)

    def _mirrored(self) -> AffineSum:
        matrices, has_halves = [], any(map(lone_half, self.K.matrices))
        for number, matrix in enumerate(self.K.matrices, 1):
            try:
                if isinstance(matrix, RowShare) and matrix.block.shape != matrix.shape:
                    raise InputError("it is spread over several ranks, so it cannot be mirrored; assemble both halves")
                # Beside halves, a term that is unsymmetric in both triangles, like a gyroscopic one, is whole.
                matrices.append(matrix if has_halves and is_unsymmetric(matrix) else symmetrised(matrix))
            except InputError as error:
                raise InputError(f"K term {number}: {error}") from None
        return self.K.with_matrices(matrices)

    def _refuse_halves(self) -> None:
        halves = [lone_half(matrix) for matrix in self.K.matrices]
        number = doubtful_half(halves)
        if number is not None:
            raise InputError(
                f"K term {number + 1} has {halves[number]}; pass symmetric=True to mirror it, "
                "or symmetric=False if it is meant"
            )

    def _with_inherited(self, names: dict[str, complex]) -> dict[str, complex]:
        """Add the constants of terms that were taken from another system."""
        merged = dict(names)
        for terms in self.sums.values():
            for coefficient, _ in terms:
                for name, value in coefficient.constants.items() if isinstance(coefficient, Expression) else ():
                    if merged.setdefault(name, value) != value:
                        raise InputError(f"the terms give the constant {name} two values; rename one")
        return merged

    def _check_sizes(self) -> None:
        n = self.order
        if self.K.shape != (n, n) or n == 0:
            raise InputError(f"K is {size_text(self.K.shape)}; it must be square and not empty")
        for role, terms, axis in (("B", self.B, 0), ("C", self.C, 1)):
            if terms.shape[axis] != n or terms.shape[1 - axis] == 0:
                remedy = "transpose it" if terms.shape[1 - axis] == n else "check that they belong together"
                raise InputError(
                    f"{role} is {size_text(terms.shape)}, but K is {n} x {n}, so {role} needs {n} "
                    f"{('rows', 'columns')[axis]}; {remedy}"
                )
        if self.D is not None and self.D.shape != (self.outputs, self.inputs):
            raise InputError(
                f"D is {size_text(self.D.shape)}; make it outputs x inputs, {self.outputs} x {self.inputs}"
            )

    def __repr__(self) -> str:
        terms = ", ".join(str(term.coefficient) for term in self.K)
        sizes = f"order={self.order}, inputs={self.inputs}, outputs={self.outputs}"
        return f"{type(self).__name__}({sizes}, K=[{terms}])"

    @property
    def order(self) -> int:
        """The number of unknowns."""
        return self.K.shape[0]

    @property
    def inputs(self) -> int:
        """The number of columns of H."""
        return self.B.shape[1]

    @property
    def outputs(self) -> int:
        """The number of rows of H."""
        return self.C.shape[0]

    @property
    def sums(self) -> dict[str, AffineSum]:
        """K, B, C and, if present, D, by name."""
        return {"K": self.K, "B": self.B, "C": self.C} | ({} if self.D is None else {"D": self.D})

    def response(self, s: ArrayLike) -> Array:
        """Return H at the points s (rad/s) as points x outputs x inputs. NaN where K(s) is singular.

        This is a plain solve on one rank, meant for reduced models.
        """
        if len(self.fixed):
            return self._without_fixed().response(s)
        points = np.asarray(s, dtype=complex).ravel()
        values = np.empty((len(points), self.outputs, self.inputs), dtype=complex)
        large = self.order > _LARGEST_DENSE and not isinstance(self.K[0].matrix, np.ndarray)
        step = 1 if large else max(1, _STATE_ENTRIES // (self.order * (self.inputs + self.outputs)))
        for first in range(0, len(points), step):
            z = points[first : first + step]
            if large:
                states = _solve_sparse(self.K.sparse_at(z[0]), self.B.at(z[0]))
            else:
                states = solve_points(self.K.stack, self.K.weights(z), self.B.at(z))
            with np.errstate(invalid="ignore"):
                values[first : first + step] = self.C.at(z) @ states
        return values if self.D is None else values + self.D.at(points)

    def _without_fixed(self) -> "System":
        free = np.delete(np.arange(self.order), self.fixed - 1)
        K, B, C = ([to_csr(load_whole(one)) for one in terms.matrices] for terms in (self.K, self.B, self.C))
        K, B, C = [one[free][:, free] for one in K], [one[free] for one in B], [one[:, free] for one in C]
        return System(self.K.with_matrices(K), self.B.with_matrices(B), self.C.with_matrices(C), self.D)


def batches(points: int, order: int) -> Iterator[slice]:
    """Split points so that their matrices of this order fit the cache."""
    step = max(1, _BATCH_ENTRIES // order**2)
    for start in range(0, points, step):
        beat()
        yield slice(start, start + step)


def solve_batch(matrices: Array, right_sides: Array) -> Array:
    """Solve a stack of systems. A singular one gives NaN."""
    try:
        return np.linalg.solve(matrices, right_sides)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(right_sides.shape, np.nan, dtype=complex)
        return np.concatenate([solve_batch(a[None], b[None]) for a, b in zip(matrices, right_sides, strict=True)])


def solve_points(K: Array, weights: Array, right_sides: Array, flipped: int = 0) -> Array:
    """Solve sum_j weights[i, j] K[j] x = right_sides[i] for every i; the last `flipped` columns with K^T."""
    states, plain = np.empty(right_sides.shape, dtype=complex), right_sides.shape[2] - flipped
    is_large = K.shape[1] > _LARGEST_BATCHED
    # L D L^T takes half the operations of an LU, but its solves are slower.
    is_symmetric = is_large and len(weights) > 2 and _FEW_LOADS * right_sides.shape[2] < K.shape[1]
    is_symmetric = is_symmetric and all(np.array_equal(term, term.T) for term in K)
    # One point at a time is summed from real terms, which halves the traffic to memory.
    K = K.astype(complex, copy=False) if len(weights) > 1 and 2 * K[0].size <= _BATCH_ENTRIES else K

    def solve_part(part: slice) -> Any:
        matrices, loads = combine(weights[part], K), right_sides[part]
        if is_symmetric:
            return [_solve_symmetric(*problem) for problem in zip(matrices, loads, strict=True)]
        if is_large:
            return [_solve_both_ways(*problem, plain) for problem in zip(matrices, loads, strict=True)]
        x = solve_batch(matrices, loads[..., :plain])
        return np.dstack([x, solve_batch(matrices.transpose(0, 2, 1), loads[..., plain:])]) if flipped else x

    for part, solved in parallel_map(solve_part, batches(len(weights), K.shape[1])):
        states[part] = solved
    return states


def _solve_symmetric(matrix: Array, loads: Array) -> Array:
    *_, x, singular = lapack.zsysv(matrix.T, loads, lwork=_PANEL * len(matrix), lower=1, overwrite_a=True)
    return np.full_like(x, np.nan) if singular else x


def _solve_both_ways(matrix: Array, loads: Array, plain: int) -> Array:
    # LAPACK sees the transpose of a NumPy array without a copy.
    lu, pivots, singular = lapack.zgetrf(matrix.T, overwrite_a=True)
    sides = ((1, loads[:, :plain]), (0, loads[:, plain:]))
    x = np.hstack([lapack.zgetrs(lu, pivots, part, trans=trans)[0] for trans, part in sides if part.size])
    return np.full_like(x, np.nan) if singular else x


def _solve_sparse(matrix: Any, right_side: Array) -> Array:
    try:
        return splu(sp.csc_matrix(matrix)).solve(right_side)
    except RuntimeError:
        return np.full(right_side.shape, np.nan, dtype=complex)


def project(system: System, left: Array, right: Array) -> System:
    """Return (W^H K V, W^H B, C V, D) of a small system, with W = left and V = right."""
    test = left.conj().T
    return with_matrices(system, test @ system.K.stack @ right, test @ system.B.stack, system.C.stack @ right)


def with_matrices(system: System, K: Array, B: Array, C: Array) -> System:
    """Return the system of the same structure on other matrices, each given as a stack of terms."""
    D = None if system.D is None else system.D.with_matrices(system.D.stack)
    return System(system.K.with_matrices(K), system.B.with_matrices(B), system.C.with_matrices(C), D)


def with_channels(system: System, inputs: Array, outputs: Array) -> System:
    """Return a small system with only the inputs and outputs of these numbers, from 0."""
    if np.array_equal(inputs, np.arange(system.inputs)) and np.array_equal(outputs, np.arange(system.outputs)):
        return system
    B, C = system.B.with_matrices(system.B.stack[:, :, inputs]), system.C.with_matrices(system.C.stack[:, outputs])
    D = None if system.D is None else system.D.with_matrices(system.D.stack[:, outputs][:, :, inputs])
    return System(system.K, B, C, D, constants=system.constants)


def has_real_coefficients(system: System, frequency: float) -> bool:
    """Whether every coefficient obeys c(conj s) = conj c(s), tested at points near this frequency."""
    s = frequency * np.array([1e-3 + 0.0137j, 1e-3 + 0.71j, 0.13 + 1.9j])
    return all(
        np.allclose(terms.weights(s.conj()), terms.weights(s).conj(), rtol=1e-10, atol=0, equal_nan=True)
        for terms in system.sums.values()
    )


def is_polynomial(system: System) -> bool:
    """Whether K, B, C and D are all polynomials in s."""
    return all(terms.degree is not None for terms in system.sums.values())


def has_real_matrices(system: System) -> bool:
    """Whether every matrix of a small system is real."""
    return not any(terms.stack.imag.any() for terms in system.sums.values())


def is_real(system: System, frequency: float) -> bool:
    """Whether a small system obeys H(conj s) = conj H(s) term by term."""
    return has_real_matrices(system) and has_real_coefficients(system, frequency)
