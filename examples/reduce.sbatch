#!/bin/bash
# Reduce a model under Slurm, over as many wall-time limits as it takes:
#     sbatch reduce.sbatch MODEL [further options of sparsemor reduce]
#SBATCH --job-name=sparsemor
#SBATCH --cpus-per-task=16
#SBATCH --mem=64G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# The warning must come early enough for one factorisation to finish.
#SBATCH --signal=B:USR1@600

# Slurm signals this shell, which passes the signal on.
trap 'kill -USR1 "$job"' USR1 TERM
sparsemor reduce "$@" -o rom.mat --report report.json --checkpoint "checkpoint-$SLURM_JOB_ID" &
job=$!

# A signal ends the wait early, so wait until the job itself has ended.
while kill -0 "$job" 2>/dev/null; do wait "$job"; done
wait "$job"
status=$?

if [ "$status" -eq 75 ]; then
    exec scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
