"""Writers of the formats that pmor parses itself, made from the formats' definitions."""

import io

import numpy as np
import scipy.io
import scipy.sparse as sp


def matrix_market(matrix, **options):
    stream = io.BytesIO()
    scipy.io.mmwrite(stream, matrix, precision=17, **options)
    return stream.getvalue()


def harwell_boeing(matrix, symmetric=False, width=3):
    A = sp.csc_array(sp.tril(matrix) if symmetric else matrix)
    kind = ("C" if np.iscomplexobj(A.data) else "R") + ("S" if symmetric else "U") + "A"

    def cards(fields, per_line):
        return ["".join(fields[i : i + per_line]) for i in range(0, len(fields), per_line)]

    pointers, rows = (cards([f"{i + 1:{width}d}" for i in part], 20) for part in (A.indptr, A.indices))
    values = cards([f"{v:23.16E}".replace("E", "D") for v in A.data.view(float)], 3)
    counts = len(pointers + rows + values), len(pointers), len(rows), len(values), 0
    header = [
        "A title".ljust(72) + "KEY",
        "".join(f"{count:14d}" for count in counts),
        kind.ljust(14) + "".join(f"{size:14d}" for size in (*A.shape, A.nnz, 0)),
        f"(20I{width})".ljust(16) * 2 + "(1P,3D23.16)",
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


def triplets(matrix):
    A = sp.coo_array(matrix)
    return f"% rows, columns, entries\n{A.shape[0]} {A.shape[1]} {A.nnz}\n".encode() + abaqus_coordinate(A)


def dmig(matrix, dofs, style="large", *, symmetric=False, name="KAAX"):
    """Small fields hold only a few digits."""
    A = sp.csc_array(sp.triu(matrix) if symmetric else matrix)
    is_complex = np.iscomplexobj(A.data)

    def number(value):
        return f"{value:.1f}" if style == "small" else f"{value:.9E}".replace("E", "D" if style == "large" else "")

    def card(*fields):
        if style == "free":
            return "\n,".join(
                ["DMIG," + ",".join(fields[:8]), *(",".join(fields[i : i + 8]) for i in range(8, len(fields), 8))]
            )
        count, width, marks = (4, 16, ("DMIG*", "*")) if style == "large" else (8, 8, ("DMIG", "+"))
        rows = ("".join(f.rjust(width) for f in fields[i : i + count]).rstrip() for i in range(0, len(fields), count))
        return "\n".join(marks[j > 0].ljust(8) + row for j, row in enumerate(rows))

    cards = []
    for j, column in enumerate(dofs):
        span = slice(*A.indptr[j : j + 2])
        rows = [
            (*map(str, dofs[i]), number(v.real), number(v.imag) if is_complex and v.imag else "")
            for i, v in zip(A.indices[span], A.data[span], strict=True)
        ]
        cards.append(card(name, *map(str, column), "", *(field for row in rows for field in row)))
    header = card(name, "0", "6" if symmetric else "1", "4" if is_complex else "2")
    return "\n".join(["$ The header may come anywhere.", *cards[::-1], header, ""]).encode()


def octave_text(matrix, sparse=False):
    A = sp.coo_array(matrix)
    kind = "complex matrix" if np.iscomplexobj(A.data) else "matrix"

    def number(value):
        return f"({value.real!r},{value.imag!r})" if "complex" in kind else repr(value)

    size = f"# rows: {A.shape[0]}\n# columns: {A.shape[1]}\n"
    if sparse:
        entries = "".join(
            f"{i + 1} {j + 1} {number(v)}\n" for i, j, v in zip(A.row, A.col, A.data.tolist(), strict=True)
        )
        return f"# name: A\n# type: sparse {kind}\n# nnz: {A.nnz}\n{size}{entries}".encode()
    rows = "".join(" " + " ".join(map(number, row)) + "\n" for row in A.toarray().tolist())
    return f"# Created by a test\n# name: A\n# type: {kind}\n{size}{rows}".encode()


def substructure(matrix, nodes, symmetric=True):
    """The first node has one direction, and the others two."""
    A = sp.coo_array(matrix).toarray()
    lines = [f"*USER ELEMENT, NODES={len(nodes):10d}, LINEAR{'' if symmetric else ', UNSYM'}", "** ELEMENT NODES"]
    lines += ["** " + ", ".join(map(str, nodes)), "  3", "  2, 1, 2", "*MATRIX,TYPE=STIFFNESS"]
    for j in range(len(A)):
        column = A[: j + 1 if symmetric else None, j]
        lines += [",".join(f"{v: .16E}" for v in column[i : i + 4]) + "," for i in range(0, len(column), 4)]
    return "\n".join([*lines, ""]).encode()


def matlab(variables, **options):
    stream = io.BytesIO()
    scipy.io.savemat(stream, variables, **options)
    return stream.getvalue()


def big_endian_matlab(matrix):
    def element(kind, data):
        return np.array([kind, len(data)], ">u4").tobytes() + data + b"\0" * (-len(data) % 8)

    def integers(values, kind=5):
        return element(kind, np.array(values, ">i4").tobytes())

    A = sp.csc_array(matrix)
    parts = [integers([0x805, A.nnz], 6), integers(A.shape), element(1, b"A"), integers(A.indices), integers(A.indptr)]
    parts += [element(9, part.astype(">f8").tobytes()) for part in (A.data.real, A.data.imag)]
    return b"MATLAB 5.0 MAT-file".ljust(124) + b"\x01\x00MI" + element(14, b"".join(parts))
