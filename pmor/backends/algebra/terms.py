"""The matrices of a system, equilibrated and distributed by rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmor.backends.algebra.rowmatrix import RowMatrix, row_maxima
from pmor.backends.communication.layout import Layout, even_layout, move_rows, own_rows, transposed_rows
from pmor.backends.communication.team import Team
from pmor.backends.prepare.clusters import find_clusters
from pmor.backends.prepare.constraints import Constraints, take_out_constraints
from pmor.backends.prepare.fingerprint import Fingerprint, fingerprint
from pmor.backends.prepare.operators import Operators
from pmor.backends.prepare.port_sizes import divide_ports, port_sizes
from pmor.backends.prepare.scaling import Scaling, equilibrate
from pmor.errors import InputError
from pmor.model.band import Band
from pmor.model.matrix import Array, RowShare, Sparse
from pmor.model.pairing import pairing_factor
from pmor.model.port_scales import PortScales
from pmor.model.system import System
from pmor.rational.dense import mixed_product

# Programs that assemble both triangles leave differences of this relative size.
_SYMMETRY_TOLERANCE = 1e-14


@dataclass(frozen=True, eq=False)
class Terms:
    """This rank's rows of R K_j S, R B_j and S C_j^T, where R and S scale the rows and the columns."""

    team: Team
    layout: Layout
    K: list[RowMatrix]
    Kt: list[RowMatrix]
    """The transposes. That of an exactly symmetric term is the term itself."""
    B: list[Array]
    Ct: list[Array]
    scaling: Scaling
    symmetric: bool
    """Whether every K_j is symmetric to rounding."""
    real: bool
    units: PortScales
    """What the ports were divided by."""

    @property
    def rows(self) -> range:
        return self.layout[self.team.rank]

    @property
    def order(self) -> int:
        return self.layout[-1].stop

    def entries(self) -> int:
        """The stored entries of the largest term. Collective."""
        return int(self.team.sum(np.array([term.local.nnz for term in self.K])).max())

    def diagonals(self) -> Array:
        """Terms x rows."""
        return np.array([term.diagonal() for term in self.K])

    def apply(self, weights: Array, x: Array, *, transposed: bool = False, precise: bool = False) -> Array:
        """K x, term by term: the rounding of the assembled K(s) is often the largest error of a solve.

        A term's weight is one number, or one for each column. Collective.
        """
        total = None
        for weight, term in zip(weights, self.Kt if transposed else self.K, strict=True):
            if np.any(weight):
                product = term.times(x, precise=precise)
                product *= weight
                total = product if total is None else np.add(total, product, out=total)
        return np.zeros(x.shape, dtype=complex) if total is None else total

    def has_paired_ports(self) -> bool:
        """Whether C(s) is a multiple of B(s)^T at each s. Further terms could differ in their weights. Collective."""
        return len(self.B) == 1 and pairing_factor(self.B, self.Ct, self.team.sum) is not None

    def copy_to(self, group: Team, target: Layout) -> "Terms":
        """Give each group a whole copy; `target` has the rows of every rank within its group. Collective."""
        layout = even_layout(self.order, group.size)

        def sparse(term: RowMatrix, symmetric: bool = False) -> RowMatrix:
            rows = move_rows(self.team, term.global_rows(), self.rows.start, target)
            return RowMatrix(group, layout, rows, symmetric=symmetric)

        def dense(block: Array) -> Array:
            return move_rows(self.team, block, self.rows.start, target)

        K = [sparse(term, term is flipped) for term, flipped in zip(self.K, self.Kt, strict=True)]
        Kt = [new if t is k else sparse(t) for new, k, t in zip(K, self.K, self.Kt, strict=True)]
        B, Ct = list(map(dense, self.B)), list(map(dense, self.Ct))
        scaling = Scaling(dense(self.scaling.rows), dense(self.scaling.columns))
        return Terms(group, layout, K, Kt, B, Ct, scaling, self.symmetric, self.real, self.units)


def weighted(weights: Array, blocks: Sequence[Array]) -> Array:
    total = weights[0] * blocks[0]
    for weight, block in zip(weights[1:], blocks[1:], strict=True):
        total += weight * block
    return total


def weighted_times(weights: Array, blocks: Sequence[Array], mix: Array) -> Array:
    """weighted(weights, blocks) @ mix. With many ports, the complex sum would cost more than the product."""
    return weighted(weights, [mixed_product(block, mix) for block in blocks])


def distribute(
    team: Team,
    system: System,
    band: Band,
    weights: Array,
    *,
    lifts: bool = True,
    normalises: bool = False,
    units: PortScales | None = None,
) -> tuple[Terms, Constraints, Fingerprint]:
    """Return the terms without their constraints, and a fingerprint of the user's matrices. Collective.

    `weights` are typical |coefficients| of K. Unless it `lifts`, B and D get no new terms.
    The ports are divided by the `units`, if there are any, and else by their sizes if it `normalises`.
    """
    layout = even_layout(system.order, team.size)
    parts, recognised = _operators(team, layout, system)
    real = not any(np.iscomplexobj(one) for one in [*(term.local.data for term in parts.K), *parts.B, *parts.Ct])
    constraints = take_out_constraints(parts, system, band, weights, lifts=lifts)
    K, Kt, asymmetry = parts.K, parts.Kt, 0.0
    for j, term in enumerate(K):
        if Kt[j] is not term:
            difference = max(team.gather_all(_asymmetry(term.global_rows(), Kt[j].global_rows())))
            Kt[j], asymmetry = Kt[j] if difference else term, max(asymmetry, difference)

    lifted, ports = constraints.lifting.applied(system), (parts.B, parts.Ct)
    finds_units = normalises and units is None
    if finds_units:
        units = port_sizes(team, lifted, band, *ports)
    units = units or PortScales.ones(system.outputs, system.inputs)
    divide_ports(units, *ports)
    b, c = (np.max([abs(block).max(axis=1) for block in side], axis=0) for side in (parts.B, parts.Ct))
    scaling = equilibrate(find_clusters(team, layout, K, Kt), layout[team.rank].start, K, Kt, weights, (b, c))
    for term, flipped in zip(K, Kt, strict=True):
        term.scale(scaling.rows, scaling.columns)
        if flipped is not term:
            flipped.scale(scaling.columns, scaling.rows)
    for factors, blocks in ((scaling.rows, parts.B), (scaling.columns, parts.Ct)):
        for block in blocks:
            block *= factors[:, None]
    if finds_units:
        # Only now are the unknowns free of their units, so that a force and a moment can be compared.
        sizes = port_sizes(team, lifted, band, *ports)
        divide_ports(sizes, *ports)
        units = units.times(sizes)
    # A tilt between clusters would magnify an asymmetry that passed for rounding.
    is_tilted = any(team.gather_all(bool((scaling.rows != scaling.columns).any())))
    symmetric = asymmetry <= (0 if is_tilted else _SYMMETRY_TOLERANCE)
    return Terms(team, layout, K, Kt, parts.B, parts.Ct, scaling, symmetric, real, units), constraints, recognised


def _operators(team: Team, layout: Layout, system: System) -> tuple[Operators, Fingerprint]:
    """This rank's rows as the user gave them, and the fingerprint."""
    n, own = system.order, layout[team.rank]
    K = [own_rows(team, m, layout, f"K term {j}") for j, m in enumerate(system.K.matrices, 1)]
    B = [own_rows(team, m, layout, f"B term {j}") for j, m in enumerate(system.B.matrices, 1)]
    Ct = [own_rows(team, m, layout, f"C term {j}", transposed=True) for j, m in enumerate(system.C.matrices, 1)]
    recognised = fingerprint(team, system, own.start, K, B + Ct)
    for role, blocks in (("B", B), ("C", Ct)):
        if not any(team.gather_all(any(rows.data.any() for rows in blocks))):
            raise InputError(f"{role} is zero, so there is no response to reduce; check its terms")
    terms, transposes = [], []
    while K:
        rows = _common_type(team, K.pop(0))
        flipped = transposed_rows(team, RowShare((n, n), own.start, rows), layout).astype(rows.dtype, copy=False)
        is_symmetric = not any(team.gather_all((rows != flipped).nnz))
        terms.append(RowMatrix(team, layout, rows, symmetric=is_symmetric))
        transposes.append(terms[-1] if is_symmetric else RowMatrix(team, layout, flipped))
    inputs, outputs = ([_common_type(team, rows).toarray() for rows in side] for side in (B, Ct))
    parts = Operators(team, np.arange(own.start, own.stop), terms, transposes, inputs, outputs)
    return parts, recognised


def _common_type(team: Team, rows: Sparse) -> Sparse:
    """A matrix that is complex on one rank must be so on all."""
    return rows.astype(complex, copy=False) if any(team.gather_all(np.iscomplexobj(rows.data))) else rows


def _asymmetry(rows: Sparse, flipped: Sparse) -> float:
    difference = rows - flipped
    if not difference.nnz:
        return 0.0
    size = np.maximum(row_maxima(rows), row_maxima(flipped))
    return float((row_maxima(difference) / np.where(size > 0, size, 1)).max())
