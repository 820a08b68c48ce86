"""basis.h5, which takes the states of a reduced model back to the full model's, and to its quantities.

A field is [x0, G, V] c: the initial state, the prescribed values of `model.lifting` and the basis, times the
*coordinates* c. The file holds these three apart, and for each quantity Q the one matrix Q [x0, G, V]. They are read
a few rows at a time, so that no more than a field is in memory.
"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from pmor.backends.backend import Backend
from pmor.errors import InputError
from pmor.io.meshes.mesh import Mesh
from pmor.io.storage import hdf5
from pmor.messages import listed
from pmor.model.field import STATE
from pmor.model.lifting import Prescribed
from pmor.model.matrix import Array
from pmor.model.system import System
from pmor.rational.dense import mixed_product, triangle

_ENTRIES_AT_ONCE = 1 << 19


def _signature(model: System) -> str:
    return hashlib.sha256((model.K.stack + 0j).astype("<c16").tobytes()).hexdigest()


def write_basis(
    path: Path,
    backend: Backend,
    model: System,
    mix: Array,
    initial: Array,
    dofs: Array | None,
    mesh: Mesh | Path | None,
    patterns: dict[str, Array],
) -> None:
    """V is the back end's right basis times `mix`. A mesh that could not be read is named by a relative path."""
    prescribed, rows = backend.constraints.lifting.prescribed, backend.quantities
    with hdf5.create(path, "pmor-basis") as file:
        file.attrs["model"] = _signature(model)
        for number, part in enumerate(prescribed):
            group = file.create_group(f"prescribed/{number}")
            group.update(rows=part.rows, values=part.values)
            group.attrs.update({} if part.ratio is None else {"ratio": part.ratio})
        file.update(({"initial": initial} if initial.any() else {}) | ({} if dofs is None else {"dofs": dofs}))
        file.update({f"patterns/{name}": pattern for name, pattern in patterns.items()})
        if isinstance(mesh, Mesh):
            mesh.store(file.create_group("mesh"))
        elif mesh:
            file.attrs["mesh"] = str(mesh).encode(errors="replace").decode()
        if len(rows) > 1:
            file.create_group("quantities", track_order=True)
    backend.storage.stream_basis(mix, partial(hdf5.reserve, path, ["V"], backend.system.order))
    for number, (name, count) in list(enumerate(rows.items()))[1:]:
        reserve = partial(hdf5.reserve, path, [f"quantities/{name}"], count)
        backend.storage.stream_quantity(number, mix, initial[:, None], reserve)


class Basis:
    """What is small is read at once. The file is opened again for each pass over its rows."""

    def __init__(self, path: Path, model: System) -> None:
        self.path, self._model = path, model
        with self._opened() as file:
            groups = file.get("prescribed", {})
            self.prescribed = [_prescribed(groups[number]) for number in sorted(groups, key=int)]
            self.rows = {STATE: len(file["V"])} | {name: len(one) for name, one in file.get("quantities", {}).items()}
            """Of each quantity."""

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        with hdf5.open_checked(self.path, "pmor-basis") as file:
            if hdf5.text_of(file.attrs["model"]) != _signature(self._model):
                raise InputError("this basis belongs to another reduced model; use the one from the same run")
            yield file

    def dofs(self) -> Array | None:
        """The node and the direction of each unknown, as `readers.dofmap` joins them."""
        with self._opened() as file:
            return file["dofs"][()] if "dofs" in file else None

    def patterns(self) -> dict[str, Array]:
        """Samples of those of K and the quantities, which a mesh must fit. Older files have none."""
        with self._opened() as file:
            return {name: pattern[()] for name, pattern in file.get("patterns", {}).items()}

    def mesh(self) -> Mesh | Path | None:
        with self._opened() as file:
            if "mesh" in file:
                return Mesh.stored_in(file["mesh"])
            return self.path.resolve().parent / hdf5.text_of(file.attrs["mesh"]) if "mesh" in file.attrs else None

    def require(self, quantity: str) -> None:
        if quantity not in self.rows:
            remedy = "name its matrix under [field.quantities], and reduce again"
            raise InputError(f"{self.path} has no quantity {quantity!r}, only {listed(self.rows, 20)}; {remedy}")

    def _pieces(self, quantity: str) -> Iterator[Array]:
        """Q [x0, G, V], a few rows at a time."""
        self.require(quantity)
        with self._opened() as file:
            matrix = file["V"] if quantity == STATE else file["quantities"][quantity]
            step = max(1, _ENTRIES_AT_ONCE // matrix.shape[1])
            for first in range(0, len(matrix), step):
                piece = matrix[first : first + step]
                if quantity == STATE:
                    rows = range(first, first + len(piece))
                    initial = file["initial"][first : rows.stop] if "initial" in file else np.zeros(len(rows))
                    piece = np.column_stack([initial, *(part.on_rows(rows) for part in self.prescribed), piece])
                yield piece

    def values(self, quantity: str, coordinates: Array) -> Array:
        """Rows x the columns of the coordinates."""
        values, first = np.zeros(0), 0
        for piece in self._pieces(quantity):
            part = mixed_product(piece, coordinates)
            values = values if first else np.empty((self.rows[quantity], part.shape[1]), dtype=part.dtype)
            values[first : first + len(part)], first = part, first + len(part)
        return values

    def row_norms(self, quantity: str, coordinates: Array) -> Array:
        """Those of the `values`, which are never held whole."""
        parts = (np.linalg.norm(mixed_product(piece, coordinates), axis=1) for piece in self._pieces(quantity))
        return np.concatenate(list(parts))

    def factor(self, quantity: str) -> Array:
        """A small R for which R c has the 2-norm of the quantity."""
        return reduce(lambda R, piece: triangle(np.vstack([R, piece])), map(triangle, self._pieces(quantity)))


def _prescribed(group: Any) -> Prescribed:
    ratio = tuple(group.attrs["ratio"]) if "ratio" in group.attrs else None
    return Prescribed(ratio, group["rows"][()], group["values"][()])
