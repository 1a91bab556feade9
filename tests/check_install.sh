#!/usr/bin/env bash
# Installs a wheel, with no extras, into a new environment and runs it outside the checkout; then
# does the same from a git URL. Usage: tests/check_install.sh [PYTHON]
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
"${1:-python3}" -m venv "$scratch/env"
cd "$scratch"
export PATH="$scratch/env/bin:$PATH"

pip wheel --quiet --no-deps --wheel-dir wheels "$checkout"
pip install --quiet --no-compile wheels/*.whl
printf 'fish,bird,other\n7,0,2\n' > counts.csv
printf 'site,fish,bird\na,700,30\nb,20,500\nc,90,800\n' > groups.csv
echo '{"X": {"0": 98, "1": 2}, "Y": {"0": 51, "1": 49}, "Z": {"0": 47, "1": 53}}' > qubit.json

every_command() {
  rm -f trace.nc figure.png
  mcbhatta fit counts.csv --quiet --save-trace trace.nc "$@" | grep fish
  mcbhatta estimate trace.nc --plot figure.png | grep fish
  test -s figure.png
  mcbhatta compare trace.nc | grep 'posterior mean'
  mcbhatta evaluate groups.csv --depth 5 | grep 'raw shares'
  mcbhatta tomography qubit.json --target 0+1 | grep '^fidelity  *0.9'
  python -m mcbhatta minimax 10 | grep 'at most 0.023229'
}

every_command --method nuts
mcbhatta fit groups.csv --model hierarchical --method direct --matrix shares.csv | grep fish
(mcbhatta estimate "$checkout/tests/io/saved/arviz0.zarr" 2>&1 || true) | grep 'pip install zarr'

pip uninstall --quiet --yes mcbhatta
pip install --quiet "git+file://$checkout"
every_command --method direct
echo "The wheel and the git URL both install and run."
