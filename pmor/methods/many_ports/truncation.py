"""Truncate: order the surrogate's states by their energy over the band, and keep as few as the allowance needs.

The Gramian is that of `adaptive.training`, for all ports at once. The projection is one-sided, so it keeps symmetry,
stability and passivity. If the weak directions of H count, the static shapes come first, and only the interior is
ordered. The order is searched at a few *witness* frequencies. The whole band is then searched, and where it
fails, its worst frequencies become witnesses too.
"""

from dataclasses import dataclass

import numpy as np

from pmor.analysis.forms.condensation import on_real_axis
from pmor.analysis.grid import local_maxima, nearest_rows
from pmor.analysis.resolvent import StoredStates
from pmor.analysis.resolvent.transfer import Transfer, real_columns
from pmor.methods.adaptive.budget import PATIENCE
from pmor.methods.adaptive.surrogate import NestedModels
from pmor.methods.adaptive.truncate.balancing import balance, projected
from pmor.methods.many_ports.reference import Curve, Reference, transfer_for
from pmor.methods.outcome import Trial
from pmor.model.affine import combine
from pmor.model.matrix import Array
from pmor.model.system import System
from pmor.rational.dense import triangle

_WITNESSES, _MIXTURES = 4, 3
# The witnesses see only a part of the band, so they are held to this fraction of the allowance.
_MARGIN = 0.9
# The search for the order starts with this step, and ends within this fraction of the order.
_FIRST_STEP, _CLOSE_ENOUGH = 16, 0.02


@dataclass(frozen=True, eq=False)
class Candidate:
    curve: Curve
    basis: Array
    """In terms of the back end's."""

    @property
    def model(self) -> System:
        return self.curve.transfer.model


def truncate(reference: Reference, unit_loads: tuple[Array, Array], allowance: float) -> Candidate:
    """The smallest model within the allowance. The surrogate itself is the last resort."""
    task, family = reference.task, _nested_models(reference, unit_loads)
    # The most states take part near the top of the band.
    witnesses = reference.omega[nearest_rows(reference.omega, task.full.band.high * np.array([0, 0.1, 0.4, 1]))]
    order, error = reference.condensed.shapes.shape[1] - 1 if reference.condensed else 0, 1.0
    for _ in task.budget.steps(PATIENCE):
        order = _next_passing(reference, family, witnesses, (order, error), _MARGIN * allowance)
        if order > family.whole.order:
            break
        curve = reference.curve(transfer_for(task, family.at(order)), np.r_[reference.omega, witnesses], allowance)
        curve = reference.searched(curve, allowance) if curve.largest <= allowance else curve
        task.listener(Trial(order, error := curve.largest))
        if error <= allowance:
            return Candidate(curve, family.basis[:, :order])
        witnesses = curve.omega[local_maxima(curve.errors)[:_WITNESSES]]
    return whole(reference)


def _next_passing(
    reference: Reference, family: NestedModels, witnesses: Array, failed: tuple[int, float], level: float
) -> int:
    """About the lowest order above one that has `failed` with some error, at which the witnesses keep the level.

    The order rises by steps that double, or as far as the trend of the error asks. Once one passes, it is bisected.
    """
    (failing, above), step, passing = failed, _FIRST_STEP, family.whole.order + 1
    while passing - failing > max(1, _CLOSE_ENOUGH * passing):
        order = min(failing + step, (failing + passing) // 2)
        transfer = Transfer(family.at(order), reference.task.full.band, len(witnesses))
        error = reference.curve(transfer, witnesses, level).largest
        if error <= level:
            passing = order
            continue
        trend = (order - failing) * np.log(error / level) / np.log(above / error) if error < above < np.inf else np.inf
        failing, above, step = order, error, int(np.clip(2 * trend, _CLOSE_ENOUGH * order + 1, 2 * step))
    return passing


def whole(reference: Reference) -> Candidate:
    curve, surrogate = reference.curve(reference.transfer, reference.omega), reference.surrogate
    return Candidate(curve, surrogate.in_basis(np.eye(surrogate.order)))


def _nested_models(reference: Reference, unit_loads: tuple[Array, Array]) -> NestedModels:
    model, condensed = reference.surrogate.model, reference.condensed
    sides = (False,) if reference.task.full.plan.collocated else (False, True)
    factors, inner_products = zip(*(_gramian(reference, unit_loads[left], left=left) for left in sides), strict=True)
    E = inner_products[0]
    if not condensed:
        V = balance(factors[0], factors[-1], E, model.order, one_sided=True)[1]
    else:
        Q, V = condensed.interior, condensed.shapes
        if Q.shape[1]:
            inner = [triangle((condensed.coordinates @ factor).T).T for factor in factors]
            V = np.hstack([V, Q @ balance(inner[0], inner[-1], Q.T @ E @ Q, Q.shape[1], one_sided=True)[1]])
    return NestedModels(projected(model, V, V), reference.surrogate.in_basis(V))


def _gramian(reference: Reference, unit_loads: Array, *, left: bool) -> tuple[Array, Array]:
    """A factor of the Gramian P of one side, and the inner product E.

    With the states x_i of all unit loads at the frequencies of the grid, P = sum_i a_i x_i x_i^H / trace(x_i^H E x_i).
    The *importance* a_i is the energy of x_i, times its weight in the measure and the width of its step in log omega.
    E is the mean of K at s = omega_i, weighted by importance. A few random mixtures of the loads give the energies.
    """
    model, omega, transfer = reference.surrogate.model, reference.omega, reference.transfer
    rng, K, band = reference.task.domain.rng, model.K.stack, reference.task.full.band
    loads = reference.weighted_loads[left]
    mix = rng.standard_normal((loads.shape[2], _MIXTURES))
    x = transfer.states(omega, unit_loads @ rng.standard_normal((unit_loads.shape[1], _MIXTURES)), left=left)
    energies = abs(StoredStates(x).energies(K, np.eye(_MIXTURES)))
    steps = np.diff(np.log(np.maximum(omega, band.low / 2))) * (np.diff(band.interval_of(omega)) == 0)
    widths = np.maximum(np.r_[0, steps] + np.r_[steps, 0], np.median(steps))
    subspaces = reference.change.subspaces
    scales = 1.0 if reference.condensed else subspaces.weights(reference.measure).norms * subspaces.port_weights.norms
    importance = widths * scales * np.sum(energies * abs(model.K.weights(1j * omega)), axis=1)
    k, norms = on_real_axis(model, omega), np.linalg.norm(K, axis=(1, 2))
    mean = importance / np.linalg.norm(k * norms, axis=1).clip(np.finfo(float).tiny) @ k
    mean /= np.linalg.norm(mean * norms) or 1
    weights = np.nan_to_num(importance / (energies @ abs(mean)).clip(np.finfo(float).tiny), posinf=0)
    F, E = transfer.gramian_factor(omega, weights, unit_loads, left=left), combine(mean, K).real
    if reference.condensed:
        # At an antiresonance, the load that counts most is none of the unit loads.
        extra = real_columns(np.sqrt(widths)[:, None, None] * transfer.states(omega, loads @ mix, left=left))
        F = np.hstack([F, extra * np.sqrt(abs(np.sum(F * (E @ F))) / abs(np.sum(extra * (E @ extra))))])
    return F, E
