#!/usr/bin/env bash
# Builds the cluster stack of environment.yml in a folder, and installs fe-harvest there. Run it again to update.
# Usage: docker/cluster-stack.sh [FOLDER]      The default is .cluster in the checkout.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
prefix=$(realpath -m "${1:-$root/.cluster}")

if ! cmp -s "$root/environment.yml" "$prefix/built-from.yml"; then
    if [ -e "$prefix" ] && [ ! -d "$prefix/conda-meta" ] && [ -n "$(ls -A "$prefix")" ]; then
        echo "cluster-stack.sh: $prefix is no conda environment: name an empty or a new folder" >&2
        exit 1
    fi
    "$root/docker/conda-env.sh" "$prefix" "$root/environment.yml"
    cp "$root/environment.yml" "$prefix/built-from.yml"
fi
"$root/docker/install.sh" "$prefix/bin/python"
echo "The stack is ready. Put it first on the path, and check it:"
printf '    export PATH=%q:$PATH\n    fe-harvest doctor\n' "$prefix/bin"
