"""A symmetric K(s) that is diagonal except for a part of low rank, as for Rayleigh damping and a few dampers or walls.

Two terms, the mass and the stiffness, are diagonalised together by X. If each other term is a combination of these two
plus a matrix of low rank, then

    X^T K(s) X = diag(d(s)) + U diag(w(s)) U^T.

Woodbury's formula solves with this in n r^2 operations for the rank r, and the Ehrlich-Aberth iteration finds all its
poles at that price each (Bini and Noferini, Linear Algebra Appl. 439, 2013).
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.linalg

from pmor.heartbeat import beating_through
from pmor.model.affine import AffineSum
from pmor.model.matrix import Array
from pmor.model.system import solve_batch
from pmor.rational.dense import ENTRIES_A_THREAD, chunks
from pmor.spare_cores import parallel_map

_EPS = float(np.finfo(float).eps)
# Beyond this part of the order, a rank saves too little.
_LARGEST_RANK = 1 / 3
_FIRST_SKETCH, _OVERSAMPLING = 32, 6
# The iteration converges cubically, so a step of this part of a pole's decay leaves nothing that a grid could show.
_LAST_STEP, _MOST_ITERATIONS = 1e-2, 60
# A pole with a lower damping ratio stays complex, so its conjugate need not be iterated.
_STAYS_COMPLEX = 0.1
# The eigenvalues of a matrix take as long as this times its size cubed in operations of matrix products.
_EIGENVALUES = 25.0


class WeightedGram:
    """Z^T diag(g) Z for a real Z and many complex g, as one real product."""

    def __init__(self, Z: Array) -> None:
        rows, columns = np.triu_indices(size := Z.shape[1])
        self._products, self._places = Z[:, rows] * Z[:, columns], np.empty((size, size), dtype=int)
        self._places[rows, columns] = self._places[columns, rows] = np.arange(len(rows))

    def __call__(self, g: Array) -> Array:
        parts = np.concatenate([g.real, g.imag]) @ self._products
        return (parts[: len(g)] + 1j * parts[len(g) :])[:, self._places]


@dataclass(frozen=True, eq=False)
class LowRankForm:
    K: AffineSum
    X: Array
    diagonals: Array
    """Terms x modes."""
    U: Array
    signs: Array
    """Terms x rank: +-1 where a column of U belongs to the term, and else zero."""

    @property
    def Y(self) -> Array:
        return self.X.T

    def gains(self, s: Array) -> Array:
        """1 / d(s), as points x modes."""
        with np.errstate(all="ignore"):
            return 1 / (self.K.weights(s) @ self.diagonals)

    def couplings(self, s: Array) -> Array:
        """w(s), as points x rank."""
        with np.errstate(all="ignore"):
            return self.K.weights(s) @ self.signs

    @property
    def operations(self) -> float:
        """Of Woodbury's formula at one point, before any load: a Gram matrix, and a complex LU of the rank."""
        order, rank = self.U.shape
        return 2 * order * rank**2 + 8 / 3 * rank**3

    @cached_property
    def roots(self) -> Array:
        """Those of d, mode by mode. There are none unless K is a polynomial whose highest power is regular and in d."""
        if (table := self.K.polynomials) is None:
            return np.zeros(0, dtype=complex)
        powers, degree = self.diagonals.T @ table, table.shape[1] - 1
        if (table[:, -1] @ abs(self.signs)).any() or abs(powers[:, -1]).min() <= _EPS * abs(powers[:, -1]).max():
            return np.zeros(0, dtype=complex)
        companions = np.tile(np.eye(degree, k=1, dtype=powers.dtype), (len(powers), 1, 1))
        companions[:, -1] = -powers[:, :-1] / powers[:, -1:]
        return np.linalg.eigvals(companions).astype(complex).ravel()

    @cached_property
    def poles(self) -> Array | None:
        """None without `roots`, or if the iteration fails or would cost more than the plain eigenproblem."""
        if not len(self.roots) or not self.U.shape[1]:
            return self.roots if len(self.roots) else None
        modes = np.arange(len(self.X)).repeat(len(self.roots) // len(self.X))
        with np.errstate(all="ignore"):
            return self._iterated(self.roots, modes, is_real=not np.iscomplex(self.K.weights(np.ones(1))).any())

    def _iterated(self, roots: Array, modes: Array, *, is_real: bool) -> Array | None:
        """From the roots of d, each of one mode, to those of det K = prod(d) det(I + diag(w) U^T diag(1 / d) U)."""
        slopes = np.sum(self.K.slopes(roots) * self.diagonals.T[modes], axis=1)
        shifts = -np.sum(self.K.weights(roots) @ self.signs * self.U[modes] ** 2, axis=1) / slopes
        # First-order shifts, turned a little so that equal roots part, and real ones can leave the axis.
        poles = roots + shifts * (1 + 0.01 * np.exp(1j * np.arange(len(roots)) ** 2))
        is_light = is_real & (abs(roots.real) + abs(shifts) < _STAYS_COMPLEX * abs(roots.imag))
        # LAPACK gives each complex root just before its conjugate.
        mirrored = np.flatnonzero(is_light & (roots.imag < 0))
        active = np.setdiff1d(np.flatnonzero(self._counts(shifts, roots, _LAST_STEP**2)), mirrored)
        gram, operations_left = WeightedGram(self.U), _EIGENVALUES * len(roots) ** 3
        for _ in range(_MOST_ITERATIONS):
            poles[mirrored] = poles[mirrored - 1].conj()
            if not len(active):
                return poles if np.isfinite(poles).all() else None
            # A step takes two Gram matrices, and a solve with as many columns as the rank.
            operations_left -= 3 * len(active) * self.operations
            if operations_left < 0:
                return None
            parts = [active[part] for part in chunks(len(active), len(roots), at_once=ENTRIES_A_THREAD)]
            steps = np.concatenate([own for _, own in parallel_map(partial(self._steps, gram, roots, poles), parts)])
            poles[active] -= steps
            active = active[self._counts(steps, poles[active], _LAST_STEP)]
        return None

    def _steps(self, gram: WeightedGram, roots: Array, poles: Array, moving: Array) -> Array:
        """For the poles of these numbers."""
        z, distances = poles[moving], poles[moving, None] - poles
        distances[np.arange(len(z)), moving] = np.inf
        repulsion = (1 / (z[:, None] - roots) - 1 / distances).sum(axis=1)
        return 1 / (repulsion + self._logarithmic_slope(gram, z))

    @staticmethod
    def _counts(steps: Array, poles: Array, share: float) -> Array:
        return abs(steps) > np.maximum(share * abs(poles.real), 100 * _EPS * abs(poles))

    def _logarithmic_slope(self, gram: WeightedGram, s: Array) -> Array:
        """Of det(I + diag(w) U^T diag(1 / d) U)."""
        g, w, slopes = self.gains(s), self.couplings(s), self.K.slopes(s)
        G, dG = gram(g), gram(-(slopes @ self.diagonals) * g**2)
        change = (slopes @ self.signs)[..., None] * G + w[..., None] * dG
        return np.trace(solve_batch(np.eye(w.shape[1]) + w[..., None] * G, change), axis1=1, axis2=2)


def low_rank_form(K: AffineSum, frequency: float) -> LowRankForm | None:
    """None unless K has that structure. The two terms that weigh most at this frequency are diagonalised."""
    stack, weights = K.stack, abs(K.weights(np.array(1j * frequency)))
    if len(K) < 2 or np.iscomplexobj(stack) or not K.is_symmetric or not np.isfinite(weights).all():
        return None
    sizes = weights[:, None] * abs(np.diagonal(stack, axis1=1, axis2=2))
    *others, second, first = np.argsort((sizes / sizes.sum(axis=0).clip(np.finfo(float).tiny)).sum(axis=1))
    scales = weights * np.sign(np.trace(stack, axis1=1, axis2=2))
    if not scales[[first, second]].all():
        return None
    pencil = scales[second] * stack[second], scales[first] * stack[first] + scales[second] * stack[second]
    try:
        shares, X = beating_through(K.shape[0], lambda: scipy.linalg.eigh(*pencil, check_finite=False))
    except np.linalg.LinAlgError:
        return None
    diagonals, factors, signs = np.empty(sizes.shape), [X[:, :0]], [np.zeros((len(K), 0))]
    diagonals[second], diagonals[first] = shares / scales[second], (1 - shares) / scales[first]
    for term in others:
        room = int(_LARGEST_RANK * len(X)) - sum(factor.shape[1] for factor in factors)
        if not (parts := _split(stack[term], X, shares, len(X) * _EPS / (weights[term] or 1), room)):
            return None
        diagonals[term], values, vectors = parts
        factors.append(vectors * np.sqrt(abs(values)))
        signs.append(np.outer(np.arange(len(K)) == term, np.sign(values)))
    return LowRankForm(K, X, diagonals, np.hstack(factors), np.hstack(signs))


def _split(term: Array, X: Array, shares: Array, noise: float, most: int) -> tuple[Array, Array, Array] | None:
    """X^T term X as diag(a + b shares), and the eigenvalues and vectors of the rest. None above the rank `most`."""
    rng, is_odd, width = np.random.default_rng(0), np.arange(len(X))[:, None] % 2 == 1, _FIRST_SKETCH

    def times(block: Array) -> Array:
        return X.T @ (term @ (X @ block))

    while True:
        width = min(width, most + _OVERSAMPLING)
        sketch = rng.standard_normal((len(X), width))
        # The diagonal does not couple even to odd modes. So this block shows the rest, and z is free of it.
        coupled = np.linalg.qr(times(sketch * ~is_odd) * is_odd)[0]
        z = rng.standard_normal((len(X), 1)) * is_odd
        z = (z - coupled @ (coupled.T @ z)) * is_odd
        a, b = np.linalg.lstsq(np.hstack([z, shares[:, None] * z]), times(z), rcond=None)[0].ravel()
        diagonal = (a + b * shares)[:, None]
        Q = np.linalg.qr(times(sketch) - diagonal * sketch)[0]
        values, vectors = np.linalg.eigh(Q.T @ (times(Q) - diagonal * Q))
        counts = abs(values) > max(noise, len(X) * _EPS * abs(values).max())
        if counts.sum() <= width - _OVERSAMPLING:
            return diagonal[:, 0], values[counts], Q @ vectors[:, counts]
        if width >= most + _OVERSAMPLING:
            return None
        width *= 2
