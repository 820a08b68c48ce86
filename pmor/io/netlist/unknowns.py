"""The unknowns of a network's equations, as the matrix that maps them to the voltages and currents of all its parts."""

import numpy as np
import scipy.sparse as sp

from pmor.io.netlist.ground import components
from pmor.io.netlist.network import GROUND, Network
from pmor.model.matrix import Array

# A net is held loosely if its admittance to all else is below this part of its largest conductance.
_LOOSE = 1e-9


def rows_of(network: Network, places: Array) -> Array:
    """For nodes, which count up from 0, and branches, which count down from -1. Branches get the last rows."""
    return np.where(places < 0, len(network.first_cards) - 1 - places, places)


def unknowns_of(network: Network, grounded: list[int], lowest: float) -> sp.csr_array:
    """For frequencies from `lowest` up. A short joins its nodes, unless a controlled source senses its current.

    A current that nothing senses would be a pure Lagrange multiplier, which can make a projection singular.
    """
    size, (a, b, branch, _) = len(network.first_cards) + len(network.branches), network.elements["v"].columns(3)
    sensed = [one.columns(4)[2] for one in (network.elements["gain"], *(gains for _, gains in network.laplace))]
    plain = ~np.isin(branch, np.concatenate(sensed))
    zeroed = np.r_[np.array(grounded, dtype=int), rows_of(network, branch[plain])]
    joined = components(np.array([np.r_[a[plain], zeroed], np.r_[b[plain], np.full(len(zeroed), GROUND)]]), size)
    rows = np.flatnonzero(is_free := joined != joined[GROUND])
    numbers = np.zeros(size, dtype=int)
    numbers[rows] = np.unique(joined[rows], return_inverse=True)[1]
    nodes, anchors = _loose_nets(network, is_free, lowest)
    is_relative = numbers[nodes] != numbers[anchors]
    entries = np.r_[rows, nodes[is_relative]], numbers[np.r_[rows, anchors[is_relative]]]
    return sp.csr_array((np.ones(len(entries[0])), entries), (size, numbers.max() + 1))


def _loose_nets(network: Network, is_free: Array, lowest: float) -> tuple[Array, Array]:
    """The nodes of each loosely held net, and for each the first node of its net, against which it is to be measured.

    An extracted wire may have 0.02 ohm inside and 5 aF to ground. Summing its conductances would leave a false leak
    from rounding that outweighs the capacitor. If the other voltages are measured from the first node, no inner
    conductance enters that node's equation.
    """
    count, elements = len(network.first_cards), network.elements
    conductors = [elements["r"].columns(2)]
    conductors += [(a, b, np.full(len(a), np.inf)) for a, b, *_ in (elements[kind].columns(3) for kind in "lve")]
    a, b, admittances = map(np.concatenate, zip(*conductors, strict=True))
    is_inner = is_free[a] & is_free[b]
    nets = components(np.array([a[is_inner], b[is_inner]]), count)
    largest, (start, _, conductances) = np.zeros(count), conductors[0]
    np.maximum.at(largest, nets[start], abs(conductances))
    first, second, capacitances = elements["c"].columns(2)
    a, b, admittances = nets[np.r_[a, first]], nets[np.r_[b, second]], abs(np.r_[admittances, lowest * capacitances])
    outward = sum(np.bincount(end[a != b], admittances[a != b], count) for end in (a, b))
    nodes = np.flatnonzero((outward < _LOOSE * largest)[nets] & is_free[:count])
    return nodes, np.unique(nets, return_index=True)[1][nets[nodes]]
