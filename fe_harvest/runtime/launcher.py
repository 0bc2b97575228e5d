"""Refusing a launcher that belongs to another MPI. Importing this does not start MPI."""

import os
import sys
from pathlib import Path

from fe_harvest.errors import InputError
from fe_harvest.runtime.environment import packaged_mpich

#: Where launchers say how many processes they started.
SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK")


def slurm_launcher(library: str) -> list[str]:
    """Return how Slurm starts the ranks of this MPI library.

    Open MPI 5 speaks only PMIx; MPICH and its kin speak PMI-2.
    """
    return ["srun", "--mpi=pmix" if "Open MPI" in library else "--mpi=pmi2"]


def _advice(library: str) -> str:
    return (
        f"the launcher does not belong to this Python's MPI ({library}). "
        f"Use {Path(sys.executable).with_name('mpirun')} if it exists, or `{' '.join(slurm_launcher(library))}`"
    )


def require_startable_mpi() -> None:
    """Under Open MPI's launcher, or Slurm's PMIx, the MPICH from pip or conda aborts as it starts."""
    if "PMIX_NAMESPACE" in os.environ and "mpi4py.MPI" not in sys.modules and (release := packaged_mpich()):
        raise InputError(_advice(f"MPICH {release}"))


def require_matching_launcher() -> None:
    """Under other launchers every process is alone, and all would write the same files."""
    from mpi4py import MPI

    for variable in SIZE_VARIABLES:
        launched = os.environ.get(variable, "")
        if launched.isdecimal() and int(launched) > 1 and MPI.COMM_WORLD.size == 1:
            library = " ".join(MPI.Get_library_version().split()[:3])
            raise InputError(
                f"{launched} processes were started ({variable}), but each is alone: {_advice(library)}. "
                f"If they are meant to be separate runs, unset {variable}"
            )


def launched_rank() -> int:
    """Return this process's number as its launcher gave it, whether or not MPI has started."""
    # Tasks of Slurm from which this count was taken away are separate runs, and each speaks for itself.
    of_slurm = ["SLURM_PROCID"] if "SLURM_STEP_NUM_TASKS" in os.environ else []
    numbers = (os.environ.get(name, "") for name in (*_RANK_VARIABLES, *of_slurm))
    return next((int(number) for number in numbers if number.isdecimal()), 0)
