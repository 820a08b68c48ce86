"""A CSR matrix on disk, of which each rank reads its own rows."""

from abc import abstractmethod
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from pmor.io.matrices.blame import blaming
from pmor.io.matrices.entry import malformed
from pmor.model.matrix import Array, RowSource, Sparse, to_csr


def as_numbers(values: Array) -> Array:
    """Join the fields of a compound complex type, as MATLAB writes it."""
    names = values.dtype.names
    return values[names[0]] + 1j * values[names[1]] if names and len(names) == 2 else values


class CompressedRows(RowSource):
    def __init__(self, path: Path, shape: tuple[int, int], entries: int) -> None:
        self.path, self.shape, self.nnz = path.absolute(), shape, entries

    @abstractmethod
    def _open(self) -> AbstractContextManager[tuple[Any, Any, Any]]:
        """Yield the row pointers, the column indices and the values, each of which can be sliced."""

    def rows(self, start: int, stop: int) -> Sparse:
        with blaming(self.path), self._open() as (all_pointers, all_indices, all_values):
            pointers = np.asarray(all_pointers[start : stop + 1], dtype=np.int64)
            span = slice(pointers[0], pointers[-1])
            indices, values = (
                np.asarray(all_indices[span], dtype=np.int64),
                as_numbers(np.asarray(all_values[span])),
            )
            consistent = pointers[0] >= 0 and (np.diff(pointers) >= 0).all() and len(indices) == span.stop - span.start
            if not consistent or ((indices < 0) | (indices >= self.shape[1])).any():
                raise malformed(f"the indices of rows {start + 1} to {stop} do not fit the matrix")
            if max(self.shape[1], len(indices)) < 2**31:
                indices, pointers = indices.astype(np.int32), (pointers - pointers[0]).astype(np.int32)
            values = values.astype(complex if np.iscomplexobj(values) else float)
            return to_csr(sp.csr_array((values, indices, pointers - pointers[0]), shape=(stop - start, self.shape[1])))
