import os

from hypothesis import settings

import fe_harvest  # noqa: F401 (sets one BLAS thread before NumPy loads)

# Two test processes share the cores with their ranks, so MPICH's waiting ranks must nap.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "100")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=150, database=None)
settings.load_profile("seeded")
