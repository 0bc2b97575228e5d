#!/usr/bin/env bash
# Installs fe-harvest into a Python that has DOLFINx 0.11 already, without the binary wheel.
# Usage: docker/install.sh [PYTHON]
set -euo pipefail
python=${1:-python3}
root=$(cd "$(dirname "$0")/.." && pwd)

"$python" -c 'from mpi4py import MPI; import dolfinx, petsc4py, slepc4py; assert dolfinx.__version__.startswith("0.11")' ||
    { echo "install.sh: $python needs DOLFINx 0.11 with petsc4py and slepc4py" >&2; exit 1; }
PYTHONPATH=$root${PYTHONPATH:+:$PYTHONPATH} "$python" -c 'import petsc4py
from fe_harvest.runtime.releases import require_release
require_release("petsc4py", petsc4py.__version__)'
mapfile -t requirements < <("$python" - "$root/pyproject.toml" <<'PYTHON'
import sys, tomllib
with open(sys.argv[1], "rb") as file:
    print(*(r for r in tomllib.load(file)["project"]["dependencies"] if not r.startswith("dolfinx")), sep="\n")
PYTHON
)
"$python" -m pip install "${requirements[@]}"
"$python" -m pip install --no-deps "$root"
