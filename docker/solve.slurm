#!/usr/bin/env bash
# sbatch docker/solve.slurm my-case.toml
# Submit it again after a time-out, and it goes on from its checkpoint.
#SBATCH --job-name=fe-harvest
#SBATCH --ntasks=16
#SBATCH --mem-per-cpu=2G
#SBATCH --time=02:00:00
#SBATCH --signal=USR1@300
set -euo pipefail

# The run folder must be on a file system that all ranks see. A shared cache compiles each form only once.
export XDG_CACHE_HOME=$PWD/.cache
# The image has MPICH. With Open MPI, use --mpi=pmix.
srun --mpi=pmi2 apptainer exec fe-harvest.sif \
    fe-harvest solve "$1" --out "runs/$(basename "$1" .toml)" --resume --checkpoint-seconds 300
