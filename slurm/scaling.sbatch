#!/bin/sh
# One point of a scaling study, on all the tasks of this job.
# Usage: sbatch --ntasks=RANKS slurm/scaling.sbatch OUT [--job JOB.toml] [OPTIONS OF scaling]
# Submit it with parsmenkf's environment active. slurm/submit-scaling does so for a whole study.
#SBATCH --job-name=parsmenkf-scaling
#SBATCH --time=01:00:00
#SBATCH --exclusive
set -eu
out=${1:?Give the output folder, and then any options of scaling.}
shift
# srun must start the ranks in the way that the MPI library expects. SLURM_MPI_TYPE overrides this choice.
case $(MPI4PY_RC_INITIALIZE=0 python -c 'from mpi4py import MPI; print(MPI.Get_library_version().rstrip("\0"))') in
*CRAY*) ;;
*'Open MPI'*) export SLURM_MPI_TYPE="${SLURM_MPI_TYPE:-pmix}" ;;
*) export SLURM_MPI_TYPE="${SLURM_MPI_TYPE:-pmi2}" ;;
esac
# How long a user's own job may take is left to this job's time limit.
for word; do
    case $word in --job | --job=*) set -- --timeout 1000h "$@" ;; esac
done
exec python -m parsmenkf scaling --ranks "${SLURM_NTASKS:?Submit this with --ntasks.}" --out "$out" \
    --launcher "srun --ntasks={ranks} --cpus-per-task=${SLURM_CPUS_PER_TASK:-1}" "$@"
