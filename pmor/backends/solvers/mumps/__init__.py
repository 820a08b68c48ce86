"""MUMPS, through PETSc and through its own library."""
