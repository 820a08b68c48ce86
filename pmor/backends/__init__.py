"""The full-order work: solves at shifts, bases and projection. Only here are PETSc and MPI imported."""
