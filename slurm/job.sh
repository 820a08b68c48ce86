# What the batch scripts share. Source it with PMOR_HOME set.

source "$PMOR_HOME/slurm/site.sh"
if [[ ! -x $PMOR_VENV/bin/python ]]; then
    echo "$PMOR_VENV is missing; run scripts/setup on a login node first" >&2
    exit 1
fi
export PATH=$PMOR_VENV/bin:$PATH
export OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1}

# The number of tasks. SLURM 23.02 sets SLURM_NTASKS only for --ntasks, and its SLURM_TASKS_PER_NODE may count all CPUs
# despite --ntasks-per-node. So that list, such as 8(x2),6, comes last.
if [[ -n ${SLURM_NTASKS:-} ]]; then
    tasks=$SLURM_NTASKS
elif [[ -n ${SLURM_NTASKS_PER_NODE:-} ]]; then
    tasks=$((SLURM_NTASKS_PER_NODE * SLURM_JOB_NUM_NODES))
else
    tasks=$(($(sed 's/(x/*(/g; s/,/+/g' <<<"$SLURM_TASKS_PER_NODE")))
fi

# The warning of the time limit comes only once, so it is remembered from one run to the next.
warned= launcher=
trap 'warned=1; [[ -z $launcher ]] || kill -USR1 "$launcher" 2>/dev/null || true' USR1

requeue() {
    if ((${SLURM_RESTART_COUNT:-0} < PMOR_MAX_RESTARTS)); then
        # One task of an array has the array's own number, which alone would requeue all of them.
        local job=$SLURM_JOB_ID
        [[ $job != "${SLURM_ARRAY_JOB_ID:-}" ]] || job+=_$SLURM_ARRAY_TASK_ID
        echo "the time limit is near; requeueing job $job"
        scontrol requeue "$job"
    else
        echo "not requeued after $PMOR_MAX_RESTARTS restarts; submit again to go on" >&2
    fi
}

# reduce RANKS ARGS...: run pmor from its checkpoint, if any. Near the time limit, save and requeue.
reduce() {
    local ranks=$1 status=0
    shift
    if [[ -n $warned ]]; then
        requeue
        return 4
    fi
    $PMOR_LAUNCHER -n "$ranks" python -m pmor.run "$@" --resume &
    launcher=$!
    # A signal during `wait` can make bash lose the status, so that is asked for only when the launcher is gone.
    while kill -0 "$launcher" 2>/dev/null; do
        sleep 0.2 || true
    done
    wait "$launcher" || status=$?
    launcher=
    # Above 128, the signal came before pmor could catch it.
    if [[ -n $warned ]] && ((status == 4 || status > 128)); then
        requeue
    fi
    return "$status"
}
