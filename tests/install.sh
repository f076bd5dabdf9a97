#!/usr/bin/env bash
# Installs the last commit without extras, from a wheel and from a git URL, and uses it elsewhere.
set -euo pipefail
repository=$(git rev-parse --show-toplevel)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
git clone --quiet "$repository" clone
for origin in wheel git; do
    "${PYTHON:-python3}" -m venv "$origin"
    if [[ $origin == wheel ]]; then
        wheel/bin/pip wheel --quiet --no-deps ./clone
        rm -rf clone
        wheel/bin/pip install --quiet ./*.whl
    else
        git/bin/pip install --quiet "git+file://$repository"
    fi
    "$origin/bin/cnm-dask" demo -o "$origin-demo"
    "$origin/bin/cnm-dask" cluster-config laptop.yaml >laptop.yaml
    "$origin/bin/cnm-dask" run "$origin-demo/kolmogorov.zarr" -o "$origin.zarr" --cluster-config laptop.yaml
done
echo "Both installations work."
