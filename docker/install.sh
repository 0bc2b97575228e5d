#!/usr/bin/env bash
# Installs fe-harvest into a Python that has DOLFINx 0.11 already, without the binary wheel.
# Usage: docker/install.sh [PYTHON]
set -euo pipefail
python=${1:-python3}
root=$(cd "$(dirname "$0")/.." && pwd)

PYTHONPATH=$root${PYTHONPATH:+:$PYTHONPATH} "$python" -c 'from fe_harvest.runtime.releases import require_stack
require_stack()
import slepc4py' || { echo "install.sh: $python needs DOLFINx 0.11 with a real petsc4py and slepc4py" >&2; exit 1; }
mapfile -t requirements < <("$python" - "$root/pyproject.toml" <<'PYTHON'
import sys, tomllib
with open(sys.argv[1], "rb") as file:
    print(*(r for r in tomllib.load(file)["project"]["dependencies"] if not r.startswith("dolfinx")), sep="\n")
PYTHON
)
"$python" -m pip install "${requirements[@]}"
# setuptools would pack the modules that an earlier build left there, even those that have since been removed.
rm -rf "$root/build/lib"
"$python" -m pip install --no-deps "$root"
