"""The error of a model with many ports, taken on a few loads at each frequency: those in which it is largest.

The error ||L (H - Hr) R|| of every measure is a maximum of |l^T (H - Hr) a| over loads a and l of unit size. The
Rayleigh-Ritz method restricts the loads to subspaces A and Z, with orthonormal columns, and leaves small matrices:

    Z^T (H - Hr) A  for the difference,    the triangular factors of H A and of H^T Z  for the weights.

The result is a lower bound, which is sharp once the subspaces hold the worst loads. They are Krylov spaces of the
difference, as in the method of Golub and Kahan. If the weights follow H^-1, each step applies H^-1 too. The strongest
directions of H are added, so that the weights can tell them from the weak ones.

Such weights are too small where the singular values of H spread widely, as with ports in different units. So the
search can also take them from an SVD of H, at the frequencies where that may matter.

Diagonal weights, which are known beforehand, are applied to H and Hr themselves as *port weights*.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pmor.analysis.error import CoupledError, ErrorMeasure, Weights
from pmor.analysis.resolvent.transfer import KEPT_BYTES, Operator, Transfer
from pmor.analysis.response import Response
from pmor.model.matrix import Array
from pmor.model.rows import Rows, joined
from pmor.rational.dense import svd, triangle

# The width of the Krylov blocks, and how many of them go to H.
_BLOCK, _STEPS_OF_RESPONSE = 4, 2
ROUGH, ACCURATE = 1, 4
"""How many blocks go to the difference: for the order of magnitude of the error, and for a few percent."""


@dataclass(frozen=True, eq=False)
class SubspaceErrors(Rows):
    """One row for each frequency."""

    right: Response
    left: Response
    """Small matrices that stand for H A and for Z^T H: they give the same weights."""
    differences: Array
    right_loads: Array
    left_loads: Array
    port_weights: Weights
    """All the above are of H with these weights applied."""

    @property
    def omega(self) -> Array:
        return self.right.omega

    def weights(self, measure: ErrorMeasure) -> Weights:
        right = measure.weights(self.right)
        if right.are_scalar:
            return right
        is_symmetric = np.array_equal(self.right_loads, self.left_loads)
        return Weights(right.right.transpose(0, 2, 1) if is_symmetric else measure.weights(self.left).left, right.right)

    def errors(self, measure: ErrorMeasure) -> Array:
        return self.weights(measure).errors(self.differences)

    def weighted_loads(self, measure: ErrorMeasure) -> tuple[Array, Array]:
        """A R and Z L^T, scaled alike. An error of 1 between two of their columns is an error of 1 in the measure."""
        if (weights := self.weights(measure)).are_scalar:
            roots, ports = np.sqrt(weights.norms)[:, None, None], self.port_weights
            right, left = ports.right.transpose(0, 2, 1), ports.left.transpose(0, 2, 1)
            return roots * right * self.right_loads, roots * left * self.left_loads
        return self.right_loads @ weights.right, self.left_loads @ weights.left.transpose(0, 2, 1)


class Unweighted(ErrorMeasure):
    """For differences that the port weights have made relative already."""

    def weights(self, truth: Response) -> Weights:
        return no_weights(truth.omega)


def no_weights(omega: Array) -> Weights:
    return Weights.relative_to(np.ones(len(omega)))


@dataclass(frozen=True, eq=False)
class _Weighted:
    """L H R, for diagonal weights."""

    operator: Operator
    weights: Weights

    def times(self, loads: Array, *, left: bool = False) -> Array:
        L, R = self.weights.left.transpose(0, 2, 1), self.weights.right.transpose(0, 2, 1)
        return R * self.operator.times(L * loads, left=True) if left else L * self.operator.times(R * loads)


_Step = Callable[[Array, bool], Array]
"""Takes loads, and whether they are left ones, to loads of the other side."""
_Blocks = dict[bool, list[Array]]
"""The blocks of a subspace, by whether it is the left one."""


@dataclass(frozen=True, eq=False)
class SubspaceSearch:
    """Compares other models with the `truth`."""

    truth: Transfer
    inverse: Transfer | None
    """H^-1, for a measure whose weights follow it."""
    is_symmetric: bool
    """Whether H and the other models equal their transposes, so that one subspace serves both sides."""
    with_weakest: bool
    """Whether the weakest directions of H are added too. They set the floor of the weights at a sharp antiresonance."""
    port_weights: Callable[[Array], Weights] = no_weights
    """At any frequencies. They do not go with an `inverse`."""
    _svds: dict[float, tuple[Array, Array, Array]] = field(default_factory=dict)

    def against(self, other: Transfer, omega: Array, steps: int, *, by_svd: bool = False) -> SubspaceErrors:
        """With this many Krylov steps. `by_svd` takes the weights from an SVD of H, which is exact and costly."""
        # A model without modes needs LU factors for each frequency, and so limits how many are taken at once.
        limiting = self.truth if other.modes else other
        turns = limiting.turns(len(omega), self.truth.model.inputs if by_svd else _BLOCK * (steps + _STEPS_OF_RESPONSE))
        with np.errstate(all="ignore"):
            return joined((self._by_svd if by_svd else self._by_products)(other, omega[part], steps) for part in turns)

    def _by_products(self, other: Transfer, omega: Array, steps: int) -> SubspaceErrors:
        ports, inverse = self.port_weights(omega), self.inverse.at(omega) if self.inverse else None
        H, Hr = _Weighted(self.truth.at(omega), ports), _Weighted(other.at(omega), ports)

        def weighted(loads: Array, left: bool) -> Array:
            return inverse.times(loads, left=not left) if inverse else loads

        blocks, last = self._worst_loads(H, Hr, weighted, steps)
        self._krylov(lambda loads, left: H.times(loads, left=left).conj(), last, _STEPS_OF_RESPONSE, blocks)
        if inverse and self.with_weakest:
            self._krylov(lambda loads, left: weighted(loads.conj(), left), self._start, _STEPS_OF_RESPONSE, blocks)
        A, Z = self._bases(blocks)
        right = _triangles(HA := H.times(A))
        left = right if self.is_symmetric else _triangles(H.times(Z, left=True))
        return _table(omega, right, left, Z.transpose(0, 2, 1) @ (HA - Hr.times(A)), A, Z, ports)

    def _by_svd(self, other: Transfer, omega: Array, steps: int) -> SubspaceErrors:
        """With H = U S V^H, the weights need A^H V S V^H A, and the same of Z with the conjugate of U."""
        ports = no_weights(omega)
        H, Hr = _Weighted(self.truth.at(omega), ports), _Weighted(other.at(omega), ports)
        U, sizes, V = map(np.array, zip(*map(self._svd, omega), strict=True))
        vectors, sizes = {False: V, True: U.conj()}, sizes[..., None]

        def weighted(loads: Array, left: bool) -> Array:
            return vectors[not left] @ (_adjoint(vectors[not left]) @ loads / sizes)

        blocks, width = self._worst_loads(H, Hr, weighted, steps)[0], _BLOCK * _STEPS_OF_RESPONSE
        for left, own in blocks.items():
            own += [vectors[left][..., :width], *[vectors[left][..., -width:]] * self.with_weakest]
        A, Z = self._bases(blocks)
        roots = (np.sqrt(sizes) * (_adjoint(vectors[left]) @ basis) for left, basis in ((False, A), (True, Z)))
        right, left = (_adjoint(root) @ root for root in roots)
        return _table(omega, right, left, Z.transpose(0, 2, 1) @ (H.times(A) - Hr.times(A)), A, Z, ports)

    def _svd(self, omega: float) -> tuple[Array, Array, Array]:
        """U, S and V. The first few are kept, since every candidate is measured at the same frequencies."""
        if omega in self._svds:
            return self._svds[omega]
        (H,) = self.truth.at(np.array([omega])).times(np.eye(self.truth.model.inputs))
        U, sizes, Vh = svd(np.nan_to_num(H, posinf=0, neginf=0))
        found = U, np.maximum(sizes, CoupledError.weakest_direction * sizes[0]), Vh.conj().T
        if (len(self._svds) + 1) * 2 * U.nbytes <= KEPT_BYTES:
            self._svds[omega] = found
        return found

    @property
    def _start(self) -> Array:
        return np.random.default_rng(0).standard_normal((self.truth.model.inputs, 2 * _BLOCK)).view(complex)

    def _worst_loads(self, H: _Weighted, Hr: _Weighted, weighted: _Step, steps: int) -> tuple[_Blocks, Array]:
        """The Krylov space of the difference, and its last right block."""

        def step(loads: Array, left: bool) -> Array:
            return weighted((H.times(loads, left=left) - Hr.times(loads, left=left)).conj(), left)

        blocks: _Blocks = {False: []} if self.is_symmetric else {False: [], True: []}
        return blocks, self._krylov(step, self._start, steps, blocks)

    def _krylov(self, step: _Step, loads: Array, count: int, blocks: _Blocks) -> Array:
        """Add this many blocks to each side, and return the last right one."""
        for left in list(blocks) * count:
            loads = _orthonormal(step(loads, left))
            blocks[False if self.is_symmetric else not left].append(loads)
        return loads

    @staticmethod
    def _bases(blocks: _Blocks) -> tuple[Array, Array]:
        bases = [_orthonormal(np.dstack(own)) for own in blocks.values()]
        return bases[0], bases[-1]


def _table(
    omega: Array, right: Array, left: Array, differences: Array, A: Array, Z: Array, ports: Weights
) -> SubspaceErrors:
    response = Response.of(omega, right)
    return SubspaceErrors(response, Response(omega, left.transpose(0, 2, 1), response.sizes), differences, A, Z, ports)


def _adjoint(block: Array) -> Array:
    return block.conj().transpose(0, 2, 1)


def _orthonormal(block: Array) -> Array:
    return np.linalg.qr(np.nan_to_num(block, posinf=0, neginf=0))[0]


def _triangles(block: Array) -> Array:
    return np.array([triangle(own) for own in block])
