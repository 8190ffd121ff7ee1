#!/bin/bash
#SBATCH --account=YOUR_ACCOUNT
#SBATCH --partition=YOUR_PARTITION
#SBATCH --job-name=parsmenkf-analyze
#SBATCH --ntasks=8
#SBATCH --time=00:30:00
#SBATCH --output=%x-%j.log
#
# One analysis of NetCDF files. With no arguments it analyses the example.
#     sbatch slurm/analyze.sbatch --ensemble 'prior/mem*.nc' --obs obs.csv [OPTIONS]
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
    python -m parsmenkf example "runs/example-$SLURM_JOB_ID"
    set -- --job "runs/example-$SLURM_JOB_ID/job.toml"
fi
srun python -m parsmenkf analyze --out "runs/analyze-$SLURM_JOB_ID" "$@"
