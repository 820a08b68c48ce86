"""On any number of ranks: low-rank factors give true solves, and make way where they cannot. SciPy is the judge."""

import numpy as np
import scipy.sparse as sp
import solids
from scipy.sparse.linalg import splu

import pmor
from pmor.backends.communication.stack import open_team
from pmor.backends.journal import Question
from pmor.backends.launch import lead
from pmor.backends.planning import choice
from pmor.backends.planning.groups import GroupOptions
from pmor.backends.planning.resources import Stopwatch
from pmor.model.band import as_band

# Models for which these factors pay would take too long.
choice._WORTH_REAL_FACTORS = choice._FURTHER_SOLVES = 0
team, band = open_team(), as_band((600, 25_000))


def block(nodes, *, spin=0, multipliers=False, stiffened=1.0, load=1.0):
    M, K, G = solids.block_matrices(nodes)
    face = 3 * nodes[1] * nodes[2]
    if stiffened != 1:
        # So stiff a block is nearly free beside the springs under its face, and ill conditioned.
        K = stiffened * K + sp.diags(K.diagonal() * (np.arange(K.shape[0]) < face))
    terms = [("s**2 + 30*s", M), ("1 + 1e-7*s", K)] + [(f"{spin}*s", G)] * bool(spin)
    if multipliers:
        clamp = solids.SHEAR * solids.SPACING * sp.eye(face, M.shape[0])
        terms = [(text, sp.block_diag([sp.csr_matrix((face, face)), matrix])) for text, matrix in terms]
        terms.append((1, sp.bmat([[None, clamp], [clamp.T, None]])))
    elif stiffened == 1:
        terms = [(text, matrix[face:, face:]) for text, matrix in terms]
    ports = sp.identity(terms[0][1].shape[0], format="csc")[:, [-1, -5]].toarray()
    return pmor.System(terms, load * ports, ports.T)


def direct(system, s):
    K = sum(
        w * sp.csc_matrix(matrix) for w, matrix in zip(system.K.weights(np.array(s)), system.K.matrices, strict=True)
    )
    return system.C.at(np.array(s)) @ splu(K.tocsc()).solve(system.B.at(np.array(s)))


def solved(system, points):
    """The roughness of the plan, and after a solve at the real shift and at each of these points."""

    def work(backend):
        seen = [backend.plan.estimate.roughness]
        for s in (backend.plan.real_shift + 0j, *points):
            (sample,) = backend.solve([Question(s)])
            truth = direct(system, s)
            assert np.linalg.norm(sample.value - truth) <= max(1e-7 * np.linalg.norm(truth), 10 * sample.uncertainty)
            seen.append(backend.prices.factors.roughness)
        return seen

    options = GroupOptions(groups=1, keeps_factors=True)
    return lead(team, system, band, options, Stopwatch(), work)


cube = 12, 11, 11
assert solved(block(cube), [100.0, 5000j]) == [1e-4, 1e-4, 1e-4, 0], "only a complex point needs other factors"
assert solved(block(cube, spin=300), []) == [1e-4, 1e-4]
assert solved(block(cube, multipliers=True), []) == [1e-4, 1e-4]
assert solved(block(cube, load=1e-60), []) == [1e-4, 1e-4], "such loads would vanish in single precision"

planned, used = solved(block(cube, stiffened=1e4), [])
assert 0 < used == planned < 1e-6, "the roughness follows the condition"

choice.roughness_for, estimated = lambda terms, weights: 1e-4, choice.roughness_for
assert np.allclose(solved(block(cube, stiffened=1e6), []), [1e-4, 1e-7], atol=0), "a wrong estimate is made good"
choice.roughness_for = estimated

choice.Room.fits, fits = lambda room, estimate, groups: bool(estimate.roughness), choice.Room.fits
try:
    solved(block(cube), [5000j])
except pmor.SolverError as error:
    refusal = str(error)
assert "better ones would need" in refusal
choice.Room.fits = fits

system = block(cube)
result = pmor.reduce(system, band.intervals[0], tol=1e-5, error="peak", groups=1)
assert result.summary["factors"]["roughness"] == 1e-4
omega = np.linspace(*band.intervals[0], 4000)
sizes = np.linalg.norm(result.model.response(1j * omega), 2, axis=(1, 2))
for s in 1j * omega[[sizes.argmax(), 3000 + sizes[3000:].argmax(), 1234]]:
    assert np.linalg.norm(result.model.response(s)[0] - direct(system, s), 2) <= 1e-5 * sizes.max()
print("agreed")
