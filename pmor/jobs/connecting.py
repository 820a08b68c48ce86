"""pmor.connect: springs and masses on a system that is in memory."""

from collections.abc import Mapping

from pmor.io.problems.alignment import Numbering
from pmor.io.problems.connectors import checked, connector_matrices, with_new_unknowns
from pmor.model.connectors import Connector, padded
from pmor.model.system import System


def connect(system: System, *connectors: Connector, constants: Mapping[str, complex] | None = None) -> System:
    """Add springs and masses to a full model. For files use `read`, and for reduced models `couple`.

    Args:
        system: It is not changed.
        connectors: Their ends are numbers of unknowns from 1, "ground", or new names. The new unknowns follow the
            system's own, in the order in which they are first named.
        constants: Values for further names in their expressions. `reduce` can then give these a range.
    """
    numbering = with_new_unknowns(Numbering(system.order, None), checked(connectors))
    count = len(numbering.added)
    K, B, C = (
        [(coefficient, padded(matrix, *extra)) for coefficient, matrix in terms]
        for terms, extra in ((system.K, (count, count)), (system.B, (count, 0)), (system.C, (0, count)))
    )
    added = zip((one.coefficient for one in connectors), connector_matrices(connectors, numbering), strict=True)
    names = {**system.constants, **(constants or {})}
    return System([*K, *added], B, C, system.D, constants=names, symmetric=False, fixed=system.fixed)
