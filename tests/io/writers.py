"""Writers of the formats that pmor parses itself, made from the formats' definitions."""

import io

import numpy as np
import scipy.io
import scipy.sparse as sp


def matrix_market(matrix, **options):
    stream = io.BytesIO()
    scipy.io.mmwrite(stream, matrix, precision=17, **options)
    return stream.getvalue()


def harwell_boeing(matrix, symmetric=False):
    A = sp.csc_array(sp.tril(matrix) if symmetric else matrix)
    kind = ("C" if np.iscomplexobj(A.data) else "R") + ("S" if symmetric else "U") + "A"

    def cards(fields, per_line):
        return ["".join(fields[i : i + per_line]) for i in range(0, len(fields), per_line)]

    pointers, rows = (cards([f"{i + 1:3d}" for i in part], 20) for part in (A.indptr, A.indices))
    values = cards([f"{v:23.16E}".replace("E", "D") for v in A.data.view(float)], 3)
    counts = len(pointers + rows + values), len(pointers), len(rows), len(values), 0
    header = [
        "A title".ljust(72) + "KEY",
        "".join(f"{count:14d}" for count in counts),
        kind.ljust(14) + "".join(f"{size:14d}" for size in (*A.shape, A.nnz, 0)),
        "(20I3)".ljust(16) + "(20I3)".ljust(16) + "(1P,3D23.16)",
    ]
    return "\n".join([*header, *pointers, *rows, *values, ""]).encode()


def abaqus_coordinate(matrix):
    A = sp.coo_array(matrix)
    return "".join(f"{i + 1} {j + 1} {v: .16e}\n" for i, j, v in zip(A.row, A.col, A.data, strict=True)).encode()


def abaqus_by_node(matrix, dofs):
    A = sp.coo_array(sp.tril(matrix))
    entries = zip(A.row, A.col, A.data, strict=True)
    return "".join("{},{}, {},{}, {: .16e}\n".format(*dofs[i], *dofs[j], v) for i, j, v in entries).encode()


def petsc_binary(matrix, integer=">i4"):
    A = sp.csr_array(matrix)
    indices = np.r_[1211216, A.shape, A.nnz, np.diff(A.indptr), A.indices].astype(integer)
    return indices.tobytes() + A.data.astype(A.dtype.newbyteorder(">")).tobytes()


def dense_text(matrix, separator=","):
    return "".join(separator.join(map(repr, row)) + "\n" for row in matrix.toarray().tolist()).encode()
