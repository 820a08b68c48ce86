# Site settings: the only file to edit for a new cluster. slurm/submit and every job read it.
# A variable that is set already wins.

# Where jobs go. Uncomment what your cluster needs.
# export SBATCH_PARTITION=${SBATCH_PARTITION:-compute}
# export SBATCH_ACCOUNT=${SBATCH_ACCOUNT:-my-project}

# Modules that provide PETSc. Load them too before running scripts/setup on a login node.
# module load petsc-complex slepc-complex

# The environment that scripts/setup made. Every node must see it.
export PMOR_VENV=${PMOR_VENV:-$PMOR_HOME/.venv}

# What starts the ranks; it is given -n RANKS. MPICH builds also work with "srun --mpi=pmi2".
export PMOR_LAUNCHER=${PMOR_LAUNCHER:-mpiexec}

# How often a job that meets its time limit puts itself back in the queue.
export PMOR_MAX_RESTARTS=${PMOR_MAX_RESTARTS:-10}
