"""H of a small model as an operator: it is applied to a few loads at each frequency, and never formed.

With p ports, that takes a part 1 / p of the work and the memory. Blocks are stacks of points x rows x columns.
"""

from collections.abc import Iterator
from functools import cached_property, reduce
from operator import add

import numpy as np
from scipy.linalg import lapack

from pmor.analysis.poles.resonances import Resonances
from pmor.analysis.resolvent import PLAIN_ACCURACY, contrast, sweep_of
from pmor.analysis.resolvent.direct import factor_of, gramian_root
from pmor.analysis.resolvent.modal import modal_sweep
from pmor.analysis.scan import resolved_points
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.system import System, solve_batch
from pmor.rational.dense import applied, mixed_product
from pmor.rational.low_rank import LowRankForm, chunks, low_rank_form
from pmor.rational.polynomial import Diagonal

# Diagonalising a symmetric K takes as long as about this many LU factorisations.
_DIAGONALISATION = 8
KEPT_BYTES = 1 << 28
"""How much memory the decompositions that are kept for one model may take."""
_POLE_SEARCH_SAMPLES, _POLE_ACCURACY = 600, 1e-9


class Transfer:
    """For about this many frequencies. It works in modal coordinates where it can, and else by one LU for each.

    The modes of an unsymmetric K may be ill-conditioned. They serve only if they give H to the `accuracy`, relative to
    its norm or, if its `weakest` direction counts, to that.
    """

    def __init__(
        self, model: System, band: Band, points: float = np.inf, accuracy: float = 0.0, *, weakest: bool = False
    ) -> None:
        self.model, self.band = model, band
        self.form: LowRankForm | Diagonal | None = None
        if points > _DIAGONALISATION:
            self.form = low_rank_form(model.K, band.high)
        if not self.form and accuracy and model.K.degree:
            accuracy *= contrast(model, band) if weakest else 1
            self.form = (
                sweep.form if accuracy >= PLAIN_ACCURACY and (sweep := modal_sweep(model, band, accuracy)) else None
            )
        B, Ct = model.B.stack, model.C.stack.transpose(0, 2, 1)
        form = self.form
        self.modes = (form.X, form.Y.T if isinstance(form, Diagonal) else form.X) if form else None
        """The right and the left ones."""
        self.ports = (self.modes[1].T @ B, self.modes[0].T @ Ct) if self.modes else (B, Ct)
        """The terms of B and of C^T, in those coordinates."""
        self._factors: dict[complex, tuple[Array, Array]] = {}

    def at(self, omega: Array) -> "Operator":
        return Operator(self, omega)

    def factors(self, s: complex) -> tuple[Array, Array]:
        """Of K(s)^T, which LAPACK sees without a copy. A grid is visited several times, so the first few are kept."""
        found = self._factors.get(s) or lapack.zgetrf(self.model.K.at(np.array(s)).T, overwrite_a=True)[:2]
        if (len(self._factors) + 1) * found[0].nbytes <= KEPT_BYTES:
            self._factors[s] = found
        return found

    def turns(self, points: int, columns: int) -> Iterator[slice]:
        """Split points so that their factors, and blocks of this width, take little memory."""
        return chunks(points, self.model.order * (4 * columns if self.form else self.model.order))

    def states(self, omega: Array, loads: Array, *, left: bool) -> Array:
        """K^-1 B loads, or K^-T C^T loads, for a block or for one matrix of loads."""
        parts = (
            (omega[part], loads[part] if loads.ndim == 3 else loads) for part in self.turns(len(omega), loads.shape[-1])
        )
        return np.concatenate([self.at(own).states(block, left=left) for own, block in parts])

    @cached_property
    def resonances(self) -> Resonances:
        """Of K alone, however weakly the ports show them."""
        if self.form and self.form.poles is not None:
            return Resonances(self.form.poles, np.zeros(0))
        generic = np.cos(np.arange(self.model.order) ** 2)
        probed = System(self.model.K, generic, generic)
        points = resolved_points(probed) * (probed.K.degree is None)
        return sweep_of(probed, self.band, _POLE_ACCURACY, points).resonances(_POLE_SEARCH_SAMPLES)

    def gramian_factor(self, omega: Array, weights: Array, loads: Array, *, left: bool) -> Array:
        """A real F with F F^T = Re sum_i weights[i] x_i x_i^H, for the states x_i of the same real loads."""
        terms, form = (self.model.C if left else self.model.B), self.form
        if self.modes and len(terms) == 1 and not (isinstance(form, LowRankForm) and form.U.size):
            # In modal coordinates the sum is one Hadamard product.
            spectra = self.at(omega).gains.T * (np.sqrt(weights) * terms.weights(1j * omega)[:, 0])
            forces, modes = self.ports[left][0] @ loads, self.modes[left]
            inner = (spectra @ spectra.conj().T) * (forces @ forces.conj().T)
            if np.iscomplexobj(modes):
                return factor_of((modes @ gramian_root(inner)).T, real=True)
            return modes @ gramian_root(inner.real)
        gramian = np.zeros((self.model.order,) * 2)
        for part in self.turns(len(omega), loads.shape[1]):
            states = self.at(omega[part]).states(loads, left=left)
            columns = real_columns(np.sqrt(weights[part, None, None]) * states)
            gramian += columns @ columns.T
        return gramian_root(gramian)


def real_columns(states: Array) -> Array:
    """The real and imaginary parts of a block, side by side."""
    return np.nan_to_num(np.hstack(list(states.astype(complex, copy=False))), posinf=0, neginf=0).copy().view(float)


class Operator:
    """H at a few frequencies. With `left`, each method works on the transposed model. NaN where K is singular."""

    def __init__(self, transfer: Transfer, omega: Array) -> None:
        self._transfer, self._model, self._form, self._s = transfer, transfer.model, transfer.form, 1j * omega
        self._coefficients = self._model.B.weights(self._s), self._model.C.weights(self._s)
        if isinstance(form := self._form, Diagonal):
            self.gains = form.gains(self._s)
        elif form:
            self.gains, w = form.gains(self._s)
            self._low_rank = w[..., None] * form.U.T * self.gains[:, None]
            self._capacitance = np.eye(w.shape[1]) + self._low_rank @ form.U
        else:
            self._factors = list(map(transfer.factors, self._s))

    def times(self, loads: Array, *, left: bool = False) -> Array:
        """H loads."""
        observers, D = self._transfer.ports[not left].transpose(0, 2, 1), self._model.D
        values = summed(self._coefficients[not left], observers, self._amplitudes(loads, left))
        if D is None:
            return values
        return values + summed(D.weights(self._s), D.stack.transpose(0, 2, 1) if left else D.stack, loads)

    def states(self, loads: Array, *, left: bool = False) -> Array:
        """K^-1 B loads."""
        amplitudes = self._amplitudes(loads, left)
        return applied(modes[left], amplitudes) if (modes := self._transfer.modes) else amplitudes

    def _amplitudes(self, loads: Array, left: bool) -> Array:
        forces = summed(self._coefficients[left], self._transfer.ports[left], loads)
        if not self._form:
            solved = zip(self._factors, forces, strict=True)
            return np.array([lapack.zgetrs(*factors, own, trans=int(not left))[0] for factors, own in solved])
        if isinstance(self._form, LowRankForm) and self._form.U.shape[1]:
            forces -= self._form.U @ solve_batch(self._capacitance, self._low_rank @ forces)
        with np.errstate(invalid="ignore"):
            return self.gains[..., None] * forces


def summed(weights: Array, terms: Array, block: Array) -> Array:
    """sum_j weights[i, j] terms[j] block[i] at each point i. One matrix may stand for the block at all points."""
    with np.errstate(invalid="ignore"):
        products = (applied(term, block) if block.ndim == 3 else mixed_product(term, block) for term in terms)
        return reduce(add, (w[:, None, None] * product for w, product in zip(weights.T, products, strict=True)))
