"""The residual flexibility: what the modes above a frequency add to the response far below them.

Take the mean of H(z) over the N points with z**N = -radius**N. Of each term r / (z - p) in H, it leaves the static
value -r / p times 1 / (1 + (radius / p)**N). So the mean sums the static parts of the poles outside the circle, and no
pole has to be found. A velocity has no static part, so the slope at zero counts too, times the radius.

Between two different ports, the modes have either sign and may cancel in that sum, although each would ring in full.
At one port they all have the same sign. By the inequality of Cauchy and Schwarz, the geometric mean of two ports' own
residual flexibilities therefore bounds the sum of the sizes of all those modes.
"""

import numpy as np

from pmor.model.matrix import Array
from pmor.model.system import System, solve_points

OCTAVES = 5
"""The radii are the top of the band times 1, 2, 4 and so on."""
# The upper half of the 8 points. None lies on an axis, where the poles of structures and of heat are.
_POINTS = np.exp(1j * np.pi * (2 * np.arange(4) + 1) / 8)


def of_each_port(model: System, top: float) -> Array:
    """Octaves x ports, the outputs first. An output counts as a load at its place. For a real model."""
    s = np.array(1j * top)
    loads = np.hstack([model.C.at(s).T, model.B.at(s)])
    found = []
    for radius in top * 2.0 ** np.arange(OCTAVES):
        states = _states(model, radius * _POINTS, loads)
        found.append(abs(_static_parts(np.einsum("ij,pij->pj", loads.conj(), states))).sum(axis=0))
    return np.array(found)


def of_each_channel(model: System, top: float) -> Array:
    """Octaves x 2 x outputs x inputs: the static value and the slope, with their signs."""
    s = np.array(1j * top)
    # A factor like s in B or C counts by its size at the top of the band.
    B, C = (np.tensordot(_signed_sizes(terms.weights(s)), terms.stack, 1) for terms in (model.B, model.C))
    radii = top * 2.0 ** np.arange(OCTAVES)
    return np.array([_static_parts(C @ _states(model, radius * _POINTS, B)) for radius in radii])


def _signed_sizes(weights: Array) -> Array:
    return abs(weights) * np.where(weights.real + weights.imag < 0, -1, 1)


def _states(model: System, z: Array, loads: Array) -> Array:
    """Zero where a coefficient overflows, as a delay may in the left half-plane."""
    with np.errstate(all="ignore"):
        states = solve_points(model.K.stack, model.K.weights(z), np.tile(loads + 0j, (len(z), 1, 1)))
    return np.nan_to_num(states, posinf=0, neginf=0)


def _static_parts(values: Array) -> Array:
    """The lower half of the points gives the conjugate values."""
    return np.tensordot([_POINTS**0, 1 / _POINTS], values, 1).real / len(_POINTS)
