#!/usr/bin/env bash
# One problem on 1, 2, 4, ... ranks: slurm/submit [SBATCH OPTIONS] scaling PROBLEM [PMOR FLAGS]
#SBATCH --job-name=pmor
#SBATCH --ntasks-per-node=8
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
export PMOR_HOME=${PMOR_HOME:-$SLURM_SUBMIT_DIR}
source "$PMOR_HOME/slurm/job.sh"

study=results/scaling-$SLURM_JOB_ID status=0
for ((ranks = 1; ranks <= tasks; ranks *= 2)); do
    if [[ ! -e $study/$ranks/summary.json ]]; then
        # The times of a resumed run would cover only its last part.
        rm -rf "$study/$ranks/checkpoint"
        reduce "$ranks" "$@" --no-report --out "$study/$ranks" || status=$?
        # A run that missed its tolerance still has times.
        ((status == 0 || status == 3)) || exit "$status"
    fi
done
python "$PMOR_HOME/scripts/experiments/scaling.py" table "$study"/*/summary.json | tee "$study/table.md"
exit "$status"
