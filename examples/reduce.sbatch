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

defaults=(--report report.json --checkpoint "checkpoint-$SLURM_JOB_ID")
output=(-o rom.mat)
for word in "$@"; do
    case $word in -o* | --output | --output=*) output=() ;; esac
done

# Slurm signals this shell, which passes the signal on. USR1 says that time is nearly up. TERM is
# scancel, or a preemption, after which Slurm requeues the job itself.
cancelled=no
trap 'kill -USR1 "$!"' USR1
trap 'cancelled=yes; kill -USR1 "$!"' TERM
# Of two uses of an option the later one counts, so the user's come last.
sparsemor reduce "${defaults[@]}" "${output[@]}" "$@" &
job=$!

# A signal ends the wait early, so wait until the job itself has ended.
while kill -0 "$job" 2>/dev/null; do wait "$job"; done
wait "$job"
status=$?

if [ "$status" -eq 75 ] && [ "$cancelled" = no ]; then
    exec scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
