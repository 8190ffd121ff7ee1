#!/bin/bash
#SBATCH --account=YOUR_ACCOUNT
#SBATCH --partition=YOUR_PARTITION
#SBATCH --job-name=parsmenkf-twin
#SBATCH --ntasks=64
#SBATCH --time=00:20:00
#SBATCH --signal=USR1@120
#SBATCH --output=%x-%j.log
#
# A twin experiment on 64 ranks: the demo, unless a preset is named.
#     sbatch slurm/twin.sbatch [PRESET] [OPTIONS]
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

srun python -m parsmenkf twin --out "runs/twin-$SLURM_JOB_ID" --resume "$@"
