#!/usr/bin/env bash
# Makes or updates a conda environment from conda-forge. Without micromamba or conda it uses py-rattler from PyPI.
# Usage: docker/conda-env.sh FOLDER ENVIRONMENT.yml
set -euo pipefail
# To these tools a folder without a slash would be a name.
prefix=$(realpath -m "$1")
mapfile -t packages < <(sed -n '/^dependencies:/,$ s/^ *- *//p' "$2")

for tool in micromamba mamba conda; do
    if command -v "$tool" >/dev/null; then
        verb=$([ -d "$prefix/conda-meta" ] && echo install || echo create)
        exec "$tool" "$verb" --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge "${packages[@]}"
    fi
done

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
python3 -m venv "$scratch"
"$scratch/bin/pip" install --quiet py-rattler
"$scratch/bin/python" - "$prefix" "${packages[@]}" <<'PYTHON'
import asyncio
import sys

import rattler


async def build(prefix, packages):
    specs = [rattler.MatchSpec(package) for package in packages]
    records = await rattler.solve(["conda-forge"], specs, virtual_packages=rattler.VirtualPackage.detect())
    await rattler.install(records, prefix, show_progress=False)


asyncio.run(build(sys.argv[1], sys.argv[2:]))
PYTHON
