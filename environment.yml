# pmor's parallel stack from conda-forge, which needs no root:
#   micromamba create -f environment.yml && micromamba activate pmor && pip install .
name: pmor
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - petsc=*=complex*
  - slepc=*=complex*
  - petsc4py
  - slepc4py
  - mpi4py
  - mpich
  # The solver may else pick BLIS, which comes with the slow reference LAPACK.
  - libblas=*=*openblas
  - numpy
  - scipy
  - pip
