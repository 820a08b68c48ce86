#!/usr/bin/env bash
# One reduction on several nodes: slurm/submit [SBATCH OPTIONS] reduce PROBLEM [PMOR FLAGS]
#SBATCH --job-name=pmor
#SBATCH --ntasks-per-node=8
#SBATCH --time=02:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
export PMOR_HOME=${PMOR_HOME:-$SLURM_SUBMIT_DIR}
source "$PMOR_HOME/slurm/job.sh"

reduce "$tasks" --out "results/job-$SLURM_JOB_ID" "$@"
