"""Heat and elasticity models from scikit-fem, with the same constraints imposed in each way that programs use."""

import warnings
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import skfem
from models import errors
from scipy.sparse.linalg import splu
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity
from skfem.models.poisson import laplace, mass

import pmor


@dataclass
class Assembled:
    """Without constraints. A term is a text, its function and a matrix; the stiffness comes first."""

    K: list
    load: np.ndarray
    C: np.ndarray
    clamped: np.ndarray
    motion: np.ndarray
    """What the second input prescribes: zero except on some of the clamped unknowns."""
    band: tuple

    def states(self, s, driven):
        """Condensed by hand. The first input is the load."""
        free = np.setdiff1d(np.arange(len(self.load)), self.clamped)
        K = sum(function(s) * matrix for _, function, matrix in self.K).tocsr().astype(complex)
        x = np.column_stack([0 * self.load, self.motion]).astype(complex)
        loads = np.column_stack([self.load, -K @ self.motion])
        x[free] = splu(sp.csc_matrix(K[free][:, free])).solve(loads[free])
        return x[:, : 1 + driven]


def assemble(physics, seed, coarseness=1):
    """Sizes, distortion and units vary with the seed. One output is spread over all unknowns, and one is a point."""
    rng = np.random.default_rng(seed)
    counts = 1 + rng.integers([12, 6], [17, 10]) // coarseness
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 2, counts[0]), np.linspace(0, 1, counts[1]))
    x, y = mesh.p
    mesh = skfem.MeshTri(
        mesh.p + 0.02 * rng.uniform(-1, 1, mesh.p.shape) * (x > 0) * (x < 2) * (y > 0) * (y < 1), mesh.t
    )
    stiffness, density = 10 ** rng.uniform(-1, 11), 10 ** rng.uniform(-3, 4)
    if physics == "heat":
        basis, rate = skfem.Basis(mesh, skfem.ElementTriP1()), stiffness / density
        A, M = stiffness * laplace.assemble(basis), density * mass.assemble(basis)
        K, band = [("1", lambda s: 1, A), ("s", lambda s: s, M)], (1e-2 * rate, 1e2 * rate)
    else:
        basis, rate = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP1())), (stiffness / density) ** 0.5
        A = linear_elasticity(*lame_parameters(stiffness, 0.3)).assemble(basis)
        M = density * skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(basis)
        beta, band = float(0.01 / rate), (0.05 * rate, 3 * rate)
        K = [(f"1 + {beta!r}*s", lambda s: 1 + beta * s, A), ("s**2", lambda s: s**2, M)]
        if physics == "viscous":
            K = [("1", lambda s: 1, A), K[1], ("s", lambda s: s, beta * A + 0.01 * rate * M)]
    clamped = basis.get_dofs(lambda x: x[0] == 0).all()
    motion, point, weights = np.zeros(basis.N), np.zeros(basis.N), M @ np.ones(basis.N) / M.sum()
    motion[clamped] = np.maximum(basis.doflocs[1, clamped] - 0.3, 0)
    point[-1 - rng.integers(basis.N // 3)] = 1
    return Assembled(K, stiffness * weights, np.array([weights, point]), clamped, motion, band)


def _own(matrix):
    return matrix.diagonal()


def _one(matrix):
    return np.ones(matrix.shape[0])


def _zero(matrix):
    return np.zeros(matrix.shape[0])


def _penalty(ratio):
    return lambda matrix: matrix.diagonal() + ratio * matrix.diagonal().max()


WAYS = {
    # What is cleared, and the new diagonal of the stiffness and of the other terms.
    "row": ("row", _one, _zero),
    "row, one in all terms": ("row", _one, _one),
    "row, own diagonals": ("row", _own, _own),
    "row, negative diagonal": ("row", lambda matrix: -7e13 * _one(matrix), _zero),
    "row and column": ("both", _one, _zero),
    "row and column, one in all terms": ("both", _one, _one),
    "row and column, own diagonals": ("both", _own, _own),
    "penalty of 1e30": ("nothing", lambda matrix: 1e30 * _one(matrix), _own),
    "penalty of 1e10 times the diagonal": ("nothing", _penalty(1e10), _own),
    "penalty in all terms": ("nothing", _penalty(1e25), _penalty(1e25)),
    "fixed": ("nothing", _own, _own),
}


def constrained(model, way, driven):
    """The system as a user would pass it. Where columns are cleared, the user has moved them to the load."""
    cleared, *diagonals = WAYS[way]
    on = np.isin(np.arange(len(model.load)), model.clamped)
    free, K, drives = sp.diags(1.0 * ~on), [], []
    for number, (text, _, matrix) in enumerate(model.K):
        diagonal = on * diagonals[min(number, 1)](matrix)
        rest = {"row": free @ matrix, "both": free @ matrix @ free, "nothing": matrix - sp.diags(on * _own(matrix))}
        K.append((text, sp.csr_array(rest[cleared] + sp.diags(diagonal))))
        drive = diagonal * model.motion * (cleared != "nothing" or diagonals[min(number, 1)] is not _own)
        if (drive := drive - (cleared == "both") * (free @ matrix @ model.motion)).any():
            drives.append((text, np.column_stack([0 * drive, drive])))
    # A penalty and `fixed` need no zeros in the load.
    load = model.load if cleared == "nothing" else free @ model.load
    B = [(1, np.column_stack([load, 0 * load])), *drives] if driven else load
    return pmor.System(K, B, model.C, fixed=model.clamped + 1 if way == "fixed" else None)


def cases():
    ways = ((way, driven) for way in WAYS for driven in (False, True) if not (driven and way == "fixed"))
    return [(physics, *way) for way in ways for physics in ("heat", "rayleigh", "viscous")]


def check(physics, way, driven, seed, basis=None, **settings):
    """The tolerance against the condensed model, a stable model, and no warning."""
    model = assemble(physics, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = pmor.reduce(constrained(model, way, driven), model.band, tol=1e-4, basis=basis, **settings)
    s = 1j * np.geomspace(*model.band, 20)
    s = np.r_[s, 1j * np.clip(result.model.poles().values.imag, *model.band)] if physics != "heat" else s
    truth = np.array([model.C @ model.states(point, driven) for point in s])
    assert result.converged
    assert errors(truth, result.model.response(s))[0] <= 1e-4
    assert result.summary["stability"]["verdict"] == "stable"
    return model, result
