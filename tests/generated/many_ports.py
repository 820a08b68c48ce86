"""Small models with many ports, of the kinds that might defeat a thinned grid or a few loads, and their true errors."""

import warnings

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from solids import block_matrices

import pmor
from pmor.analysis.error import Measures
from pmor.analysis.grid import is_clear, resolving_grid
from pmor.analysis.poles.origin import coverage
from pmor.analysis.poles.resonances import Resonances
from pmor.analysis.resolvent import poles_of
from pmor.analysis.response import Response
from pmor.analysis.scan import clearance_for
from pmor.model.band import as_band
from pmor.model.matrix import to_dense
from pmor.model.port_scales import PortScales

BAR_KINDS = (
    "clamped", "free", "from zero", "undamped", "hysteretic", "viscoelastic", "dashpots", "gyroscopic", "mixed units",
    "repeated ports", "two cuts", "weak absorber", "rich", "sensors elsewhere",
)  # fmt: skip
KINDS = (*BAR_KINDS, "heat", "RLC grid", "only ports")
Model = tuple[pmor.System, tuple[float, float]]


def bar(kind: str, length: int = 9, seed: int = 0) -> Model:
    """A steel bar with 75 ports on its last face. Its first face is clamped, unless it is free or a second cut."""
    rng, face, half = np.random.default_rng(seed), 75, max(2, length // 2)
    M, K, G = block_matrices((length, 5, 5))
    layer = sp.block_diag([block_matrices((half, 5, 5))[1], sp.csr_matrix((face * (length - half),) * 2)])
    if kind not in ("free", "from zero", "two cuts"):
        M, K, G, layer = (sp.csr_matrix(matrix)[face:, face:] for matrix in (M, K, G, layer))
    size, top = M.shape[0], 2 * np.pi * rng.uniform(6e3, 1.2e4) * (3 if kind == "rich" else 1)
    alpha, beta = 10 ** rng.uniform(0, 2), 10 ** rng.uniform(-8, -6)
    terms = [(f"s**2 + {alpha}*s", M), (f"1 + {beta}*s", K)]
    B = sp.eye(size, format="csc")[:, np.r_[: face * (kind == "two cuts"), size - face : size]]
    if kind in ("undamped", "hysteretic"):
        terms = [("s**2", M), ("1" if kind == "undamped" else "1 + 0.02j", K)]
    elif kind == "viscoelastic":
        terms.append(("0.3*(1e-5*s)**0.6/(1 + (1e-5*s)**0.6)", layer))
    elif kind == "dashpots":
        terms.append(("s", sp.diags(np.isin(np.arange(size), rng.integers(size, size=4)) * 1e4)))
    elif kind == "gyroscopic":
        terms.append(("300*s", G))
    elif kind == "mixed units":
        B = B @ sp.diags(10 ** rng.uniform(-1.5, 1.5, face))
    elif kind == "repeated ports":
        B = sp.hstack([B, B[:, :2]])
    elif kind == "weak absorber":
        # A tiny mass on a spring, which changes H only within its own narrow resonance.
        mass, omega, link = 1e-4, 0.61 * top, sp.csr_matrix(([1.0, -1.0], ([0, 0], [size // 2, size])))
        terms = [(text, sp.block_diag([matrix, [[0.0]]])) for text, matrix in terms]
        terms[0] = terms[0][0], terms[0][1] + sp.csr_matrix(([mass], ([size], [size])))
        terms[1] = terms[1][0], terms[1][1] + mass * omega**2 * link.T @ link
        B = sp.vstack([B, sp.csr_matrix((1, face))])
    C = sp.eye(size, format="csr")[rng.choice(size, 70, replace=False)] if kind == "sensors elsewhere" else B.T
    return pmor.System(terms, B, C, symmetric=False), (0 if kind == "from zero" else top / 500, top)


def _mesh(side: int, rng: np.random.Generator) -> tuple[sp.csr_matrix, sp.csc_matrix]:
    """The incidence of the edges of a square grid, and 70 of its nodes."""
    line, each = sp.diags([1.0, -1.0], [0, 1], shape=(side - 1, side)), sp.eye(side)
    nodes = sp.eye(side**2, format="csc")[:, rng.choice(side**2, 70, replace=False)]
    return sp.vstack([sp.kron(line, each), sp.kron(each, line)], format="csr"), nodes


def model(kind: str, seed: int = 0, length: int = 9) -> Model:
    rng = np.random.default_rng(seed)
    if kind in BAR_KINDS:
        return bar(kind, length, seed)
    if kind == "only ports":
        return bar("clamped", length=2, seed=seed)
    A, B = _mesh(15 + length if kind == "heat" else 5 + length, rng)
    edges, nodes = (sp.diags(10 ** rng.uniform(-0.5, 0.5, count)) for count in A.shape)
    if kind == "heat":
        return pmor.System([("s", nodes), (1, A.T @ edges @ A + 1e-3 * nodes)], B, B.T), (0, 1)
    B = sp.vstack([B, sp.csr_matrix((A.shape[0], B.shape[1]))])
    conduction = sp.bmat([[1e-3 * nodes, A.T], [-A, 0.05 * edges]])
    terms = [("s", sp.block_diag([1e-9 * nodes, 1e-9 * edges])), (1, conduction)]
    return pmor.System(terms, B, B.T, symmetric=False), (1e6, 5e8)


def true_error(system: pmor.System, reduced: pmor.ReducedModel, error: str, tol: float, points: int = 40) -> float:
    """By SciPy's sparse LU: on a grid, and around every resonance and antiresonance of the full model's undamped K."""
    band, (mass, stiffness, *_) = as_band(reduced.band), map(to_dense, system.K.matrices)
    poles, own = (poles_of(one.K, band) for one in (system if system.K.degree else reduced, reduced))
    inner = np.flatnonzero(~to_dense(system.B.matrices[0]).any(axis=1))
    tips = [own.imag, *(poles.imag + side * poles.real for side in (-1, 0, 1))]
    tips.append(resolving_grid(band, Resonances(poles, np.zeros(0)), points, np.inf, clearance_for(tol)))
    for rows in (np.arange(system.order), inner):
        if len(rows) and system.K.degree != 1:
            block = np.ix_(rows, rows)
            tips.append(np.sqrt(abs(np.linalg.eigvals(np.linalg.solve(mass[block], stiffness[block])))))
    omega = np.unique(np.concatenate([np.linspace(band.low, band.high, points), *tips]))
    lowest = coverage(band, poles).lowest
    omega = omega[band.contains(omega) & (omega >= lowest) & is_clear(omega, np.r_[poles, own], clearance_for(tol))]
    B, C = system.B.stack[0] + 0j, system.C.stack[0]
    truth = np.array([C @ splu(sp.csc_matrix(system.K.sparse_at(1j * w))).solve(B) for w in omega])
    measures = Measures(PortScales.ones(system.outputs, system.inputs), tol)
    measure = measures.named(error).of(band, Response.of(omega, truth), poles)
    return float(measure.errors(omega, truth, reduced.response(1j * omega)).max())


def trial(
    kind: str, error: str, tol: float, seed: int, length: int = 9, points: int = 150
) -> tuple[pmor.Result, float]:
    system, band = model(kind, seed, length)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmor.PmorWarning)
        result = pmor.reduce(system, band, tol=tol, error=error, seed=seed)
    return result, true_error(system, result.model, error, tol, points)
