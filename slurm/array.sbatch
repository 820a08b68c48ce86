#!/usr/bin/env bash
# One reduction for each line of a list: slurm/submit --array=1-LINES array LIST [PMOR FLAGS]
# A line holds a problem and flags of its own, quoted as in a shell. Its result goes to results/LIST-LINE.
#SBATCH --job-name=pmor
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=8
#SBATCH --time=02:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
export PMOR_HOME=${PMOR_HOME:-$SLURM_SUBMIT_DIR}
source "$PMOR_HOME/slurm/job.sh"

list=$1
shift
line=${SLURM_ARRAY_TASK_ID:?submit with --array=1-LINES}
mapfile -t own < <(sed -n "${line}p" "$list" | tr -d '\r' | xargs -r printf '%s\n')
((${#own[@]})) || { echo "line $line of $list is empty" >&2; exit 2; }
reduce "$tasks" --out "results/$(basename "${list%.*}")-$line" "$@" "${own[@]}"
