"""Take constraints out of the terms, however a finite element program left them. Everything here is collective.

An unknown is *held* at zero if the user fixes it, if its row has only a diagonal and no load, or if its row and column
are empty. Its row, its column and its entries in B and C are cleared, and it gets the equation x = 0. So the rest
regains its symmetry, and all unknowns keep their numbers.

An unknown is *driven* if its row has only a diagonal, or a penalty, and has a load. Its values move to B(s) and D(s),
as `driven` describes. Then a row with only a diagonal is held too, and one with a penalty stays as it is.
"""

from dataclasses import dataclass

import numpy as np

from pmor.backends.prepare.driven import lift
from pmor.backends.prepare.operators import Operators
from pmor.errors import InputError
from pmor.model.band import Band
from pmor.model.coefficient import Coefficient
from pmor.model.lifting import Lifting
from pmor.model.matrix import Array
from pmor.model.system import System

_MOST_LISTED = 4


@dataclass(frozen=True, eq=False)
class Constraints:
    """What was found. Only `free_loads` differs between the ranks."""

    held: int
    driven: int
    """Those that were lifted. They may be among the held ones."""
    lifting: Lifting
    notices: tuple[str, ...]
    mixed_inputs: Array
    """Those that load both rows with only a diagonal and other rows, which may be an oversight."""
    free_loads: list[Array]
    """For each term of the user's B, this rank's rows of the mixed inputs, with zeros on the diagonal rows."""


def take_out_constraints(parts: Operators, system: System, band: Band, weights: Array, *, lifts: bool) -> Constraints:
    """Change the operators. `weights` are typical |coefficients| of K. Unless it `lifts`, driven unknowns stay."""
    is_fixed = np.isin(parts.numbers + 1, system.fixed)
    _require_ports(parts, is_fixed, "that are fixed", "choose other unknowns, or free these")
    parts.clear(is_fixed)

    has_diagonal, is_diagonal = parts.diagonals().any(axis=0), ~_has_couplings(parts, transposed=False)
    is_empty = is_diagonal & ~has_diagonal & ~_has_couplings(parts, transposed=True) & ~is_fixed
    is_diagonal &= has_diagonal
    notices = _drop_empty(parts, is_empty)

    on_diagonal_rows, on_others = (parts.ports_on(parts.B, rows) for rows in (is_diagonal, ~is_diagonal))
    # A model whose rows are mostly diagonal is in modal form, and has no clamp there.
    mixed = np.flatnonzero(on_diagonal_rows & on_others & (2 * parts.count(is_diagonal) < system.order))
    free_loads = [block[:, mixed] * ~is_diagonal[:, None] for block in parts.B]
    lifting = lift(parts, system, band, weights, is_diagonal) if lifts else Lifting()

    is_held = is_fixed | is_empty | (is_diagonal & ~parts.is_loaded())
    _require_ports(parts, is_held, "that are held at zero", "choose unknowns that are not constrained", each=False)
    parts.clear(is_held)
    parts.hold(is_held, _term_for_held_rows(parts, [coefficient for coefficient, _ in system.K], weights))
    driven = len({row for part in lifting.prescribed for row in part.rows.tolist()})
    return Constraints(parts.count(is_held), driven, lifting, tuple(notices), mixed, free_loads)


def _has_couplings(parts: Operators, *, transposed: bool) -> Array:
    return np.any([term.count_off_diagonal() > 0 for term in (parts.Kt if transposed else parts.K)], axis=0)


def _term_for_held_rows(parts: Operators, coefficients: list[Coefficient], weights: Array) -> int:
    """The term of K whose coefficient is least likely to vanish, for the equations x = 0."""
    filled = parts.team.sum(np.count_nonzero(parts.diagonals(), axis=1))
    merits = [
        (weight > 0, coefficient.polynomial is None or coefficient.polynomial[0] != 0, not coefficient.names, count)
        for coefficient, weight, count in zip(coefficients, weights, filled, strict=True)
    ]
    return merits.index(max(merits))


def _drop_empty(parts: Operators, is_empty: Array) -> list[str]:
    """Return notices. An empty row may also mean that a term is missing."""
    if not (count := parts.count(is_empty)):
        return []
    kind = "whose rows and columns are zero in every term of K"
    _require_ports(parts, is_empty, kind, "choose unknowns that are not constrained, or add the missing term")
    first = np.concatenate(parts.team.gather_all(parts.numbers[is_empty][:_MOST_LISTED] + 1))[:_MOST_LISTED]
    listed = f"{count} of the unknowns ({', '.join(map(str, first))}{', ...' * (count > _MOST_LISTED)})"
    notices = [f"{listed} are dropped, as their rows and columns are empty in all terms; the numbering stays"]
    for noun, blocks in (("input", parts.B), ("output", parts.Ct)):
        if (touches := parts.ports_on(blocks, is_empty)).any():
            notices.append(f"the entries of {noun} {touches.argmax() + 1} on dropped unknowns are dropped too")
    parts.clear(is_empty)
    return notices


def _require_ports(parts: Operators, rows: Array, kind: str, remedy: str, *, each: bool = True) -> None:
    """Refuse a port that has all its entries on these rows. Without `each`, only if that holds for all ports."""
    for noun, blocks in (("input", parts.B), ("output", parts.Ct)):
        on_rows, elsewhere = parts.ports_on(blocks, rows), parts.ports_on(blocks, ~rows)
        if (lost := on_rows & ~elsewhere).any() and (each or not elsewhere.any()):
            raise InputError(f"{noun} {lost.argmax() + 1} acts only on unknowns {kind}; {remedy}")
