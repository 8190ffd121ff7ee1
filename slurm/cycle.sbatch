#!/bin/bash
#SBATCH --account=YOUR_ACCOUNT
#SBATCH --partition=YOUR_PARTITION
#SBATCH --job-name=parsmenkf-cycle
#SBATCH --ntasks=8
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=%x-%j.log
#
# A cycling job that stops five minutes before its time limit, and requeues itself until it is done.
# With no arguments it runs the example.
#     sbatch slurm/cycle.sbatch JOB.toml [--out DIR] [OPTIONS]
set -euo pipefail

# Submit from the environment that has parsmenkf, or from a checkout that has a .venv.
[ -n "${VIRTUAL_ENV:-}" ] || [ ! -d .venv ] || PATH=$PWD/.venv/bin:$PATH
# srun must start the ranks in the way that the MPI library expects. SLURM_MPI_TYPE overrides this choice.
case $(MPI4PY_RC_INITIALIZE=0 python -c 'from mpi4py import MPI; print(MPI.Get_library_version().rstrip("\0"))') in
*CRAY*) ;;
*'Open MPI'*) export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix} ;;
*) export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmi2} ;;
esac
export SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1} # some versions of srun do not inherit it

if [ $# -eq 0 ]; then
    set -- "runs/example-$SLURM_JOB_ID/job.toml"
    [ -f "$1" ] || python -m parsmenkf example "runs/example-$SLURM_JOB_ID"
fi

out=runs/cycle-$SLURM_JOB_ID # a requeued job keeps its number
previous=
for word in "$@"; do
    [[ $previous != --out ]] || out=$word
    [[ $word != --out=* ]] || out=${word#--out=}
    previous=$word
done
latest() { basename "$(printf '%s\n' 000000 "$out"/checkpoints/[0-9]* | grep -v '\*$' | tail -n 1)"; }

before=$(latest)
status=0
srun python -m parsmenkf run --out "$out" --resume "$@" || status=$?
if [ "$status" -eq 75 ]; then
    if [ "$(latest)" = "$before" ]; then
        echo "No cycle was finished, so the job is not requeued. Submit it with a longer --time and --out $out" >&2
        exit 1
    fi
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
