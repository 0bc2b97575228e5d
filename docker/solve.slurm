#!/usr/bin/env bash
# sbatch docker/solve.slurm my-case.toml [further arguments of `fe-harvest solve`]
# It uses the image fe-harvest.sif if that is in the working folder, and otherwise the fe-harvest on the path.
# Five minutes before its time is up the job saves, and puts itself back in the queue to go on from there.
#SBATCH --job-name=fe-harvest
#SBATCH --ntasks=16
#SBATCH --mem-per-cpu=2G
#SBATCH --time=02:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail
case_file=${1:?name a case file: sbatch solve.slurm my-case.toml}
shift

# The run folder must be on a file system that all ranks see. A shared cache compiles each form only once.
export XDG_CACHE_HOME=$PWD/.cache

if [ -e fe-harvest.sif ]; then
    # The image has MPICH.
    plugin=pmi2
    program=(apptainer exec fe-harvest.sif fe-harvest)
else
    found=$(command -v fe-harvest) || { echo "solve.slurm: fe-harvest is not on the path" >&2; exit 2; }
    program=("$found")
    # Open MPI 5 speaks only PMIx, and MPICH speaks PMI-2.
    plugin=$("$(dirname "$(readlink -f "$found")")/python" -c 'import mpi4py
mpi4py.rc.initialize = False
from mpi4py import MPI
print("pmix" if MPI.get_vendor()[0] == "Open MPI" else "pmi2")') || exit 2
fi

# Slurm signals the ranks. If the signal is sent to this script instead, as --signal=B:USR1 does, it is passed on.
trap 'scancel --signal=USR1 "$SLURM_JOB_ID"' USR1
srun --mpi="${SLURM_MPI_TYPE:-$plugin}" "${program[@]}" solve "$case_file" \
    --out "runs/$(basename -- "$case_file" .toml)" --resume --checkpoint-seconds 60 "$@" &
ranks=$!
# A trap interrupts `wait`.
while kill -0 "$ranks" 2>/dev/null; do
    wait "$ranks"
done
wait "$ranks"
status=$?

# 130 is a stop after saving, and 138 is SIGUSR1 in the moment before Python can heed it. A job that was cancelled has
# had this script ended too, and does not come here.
if ((status == 130 || status == 138)); then
    echo "solve.slurm: stopped before the end, so the job goes back into the queue"
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
