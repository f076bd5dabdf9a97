#!/usr/bin/env bash
# Installs the last commit without extras, from a wheel and from a git URL, and uses it elsewhere.
set -euo pipefail
repository=$(git rev-parse --show-toplevel)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
git clone --quiet "$repository" clone
"${PYTHON:-python3}" -m venv venv
PATH=$work/venv/bin:$PATH

pip wheel --quiet --no-deps ./clone
rm -rf clone
pip install --quiet ./*.whl
cnm-dask demo 2>&1 | tee demo.log
python - <<'END'
import cnm_dask as cnm

model = cnm.CNM.load("cnm-demo/run.zarr")
assert abs(model.validation_.energy_share - 1) < 0.1, "the demo has lost the record's energy"
assert all(check.is_good for check in model._fitted.checks), model.verdict_
assert "warning" not in open("demo.log", encoding="utf-8").read().lower()
END

pip uninstall --quiet --yes cnm-dask
pip install --quiet "git+file://$repository"
cnm-dask cluster-config laptop.yaml >laptop.yaml
cnm-dask run cnm-demo/kolmogorov.zarr -o run.zarr --rank 30 --cluster-config laptop.yaml
echo "Both installations work."
