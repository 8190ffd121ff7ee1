#!/bin/sh
# One point of a scaling study: both layouts, on all the tasks of this job.
# Usage: sbatch --ntasks=RANKS slurm/scaling.sbatch OUT [OPTIONS OF scaling]
# Submit it with parsmenkf's environment active. slurm/submit-scaling does so for a whole study.
# SLURM_MPI_TYPE is pmi2 for MPICH and its relatives, and pmix for Open MPI.
#SBATCH --job-name=parsmenkf-scaling
#SBATCH --time=01:00:00
#SBATCH --exclusive
set -eu
out=${1:?Give the output folder, and then any options of scaling.}
shift
export SLURM_MPI_TYPE="${SLURM_MPI_TYPE:-pmi2}"
exec "${PYTHON:-python}" -m parsmenkf scaling --ranks "${SLURM_NTASKS:?Submit this with --ntasks.}" --out "$out" \
    --launcher "srun --ntasks={ranks} --cpus-per-task=${SLURM_CPUS_PER_TASK:-1}" "$@"
