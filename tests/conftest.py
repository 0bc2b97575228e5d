import compileall
import os

from hypothesis import settings

import fe_harvest  # sets one BLAS thread before NumPy loads

# Where Python writes no bytecode by itself, each of the tests' many processes would compile the package again.
compileall.compile_dir(fe_harvest.__path__[0], quiet=1)

# Two test processes share the cores with their ranks, so MPICH's waiting ranks must nap.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "100")
# Open MPI's launcher must be told that it may run as root and with more ranks than cores.
os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT", "1")
os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1")
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
os.environ.setdefault("PRTE_MCA_hwloc_default_binding_policy", "none")
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=150, database=None)
settings.load_profile("seeded")
