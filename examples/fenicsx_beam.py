"""Assemble a clamped steel beam with FEniCSx, reduce it, and compare the result with direct solves.

In conda-forge's environment `fenics-dolfinx`, after `pip install` of pmor:

    mpiexec -n 2 python examples/fenicsx_beam.py

Each rank keeps its own rows of the matrices throughout. PETSc may have real or complex scalars.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc

import pmor

LENGTH, WIDTH, HEIGHT = 1.0, 0.06, 0.04
YOUNG, POISSON, DENSITY = 210e9, 0.3, 7850.0
# Rayleigh damping: C = ALPHA M + BETA K.
ALPHA, BETA = 2.0, 2e-6
BAND_HZ, TOLERANCE = (10, 2000), 1e-4


def assemble() -> tuple[PETSc.Mat, PETSc.Mat, list[PETSc.Vec]]:
    """Mass, stiffness, and unit forces on the tip in y and in z."""
    beam = mesh.create_box(MPI.COMM_WORLD, [(0, 0, 0), (LENGTH, WIDTH, HEIGHT)], (40, 3, 2), mesh.CellType.hexahedron)
    space = fem.functionspace(beam, ("Lagrange", 2, (3,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    root, tip = (
        mesh.locate_entities_boundary(beam, 2, lambda x, end=end: np.isclose(x[0], end)) for end in (0, LENGTH)
    )
    clamp = fem.dirichletbc(np.zeros(3, PETSc.ScalarType), fem.locate_dofs_topological(space, 2, root), space)
    on_tip = ufl.Measure("ds", subdomain_data=mesh.meshtags(beam, 2, np.sort(tip), 1), subdomain_id=1, domain=beam)

    shear = YOUNG / (2 * (1 + POISSON))
    strain = ufl.sym(ufl.grad(u))
    stress = 2 * shear * (strain + POISSON / (1 - 2 * POISSON) * ufl.tr(strain) * ufl.Identity(3))
    forms = DENSITY * ufl.inner(u, v) * ufl.dx, ufl.inner(stress, ufl.sym(ufl.grad(v))) * ufl.dx
    M, K = (petsc.assemble_matrix(fem.form(form), bcs=[clamp]) for form in forms)
    forces = [petsc.assemble_vector(fem.form(ufl.conj(v[axis]) / (WIDTH * HEIGHT) * on_tip)) for axis in (1, 2)]
    for matrix in (M, K):
        matrix.assemble()
    for force in forces:
        force.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    return M, K, forces


def direct_response(M: PETSc.Mat, K: PETSc.Mat, forces: list[PETSc.Vec], omega: float) -> np.ndarray:
    """By PETSc alone, from (R + i J)(x + i y) = f in real blocks."""
    R, J = K - omega**2 * M, omega * (ALPHA * M + BETA * K)
    blocks = PETSc.Mat().createNest([[R, -J], [J, R]]).convert("aij")
    solver = PETSc.KSP().create()
    solver.setOperators(blocks)
    solver.setType("preonly")
    solver.getPC().setType("lu")
    solver.getPC().setFactorSolverType("mumps")
    solution, load = blocks.createVecs()
    columns = []
    for force in forces:
        load.array[:] = np.r_[force.array, 0 * force.array]
        solver.solve(load, solution)
        x, y = np.split(solution.array, 2)
        columns.append([MPI.COMM_WORLD.allreduce(sensor.array @ (x + 1j * y)) for sensor in forces])
    solver.destroy()
    return np.array(columns).T


if __name__ == "__main__":
    M, K, forces = assemble()
    system = pmor.System([(f"s**2 + {ALPHA}*s", M), (f"1 + {BETA}*s", K)], forces, forces)
    # A model this small would else be copied to each rank, to solve at several frequencies at once.
    result = pmor.reduce(system, BAND_HZ, unit="Hz", tol=TOLERANCE, groups=1)

    resonances = result.model.poles().values.imag
    omega = np.r_[2 * np.pi * np.geomspace(*BAND_HZ, 6), resonances[resonances > 0]]
    truth = np.array([direct_response(M, K, forces, w) for w in omega])
    miss, size = (np.linalg.norm(H, 2, axis=(1, 2)).max() for H in (truth - result.model.response(1j * omega), truth))
    if MPI.COMM_WORLD.rank == 0:
        print(f"{system.order} unknowns on {result.summary['ranks']} ranks, reduced to {result.model.order}")
        print(f"error: {result.error:.1e} estimated, {miss / size:.1e} at {len(omega)} direct solves")
    raise SystemExit(int(miss > TOLERANCE * size))
