from hypothesis import settings

import fe_harvest  # noqa: F401 (sets one BLAS thread before NumPy loads)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=150, database=None)
settings.load_profile("seeded")
