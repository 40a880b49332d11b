#!/usr/bin/env bash
# Install the last commit as a user would, away from the checkout, and run it: from a wheel and
# from a git URL, each with no extra and then with the real one.
set -euo pipefail
cd "$(dirname "$0")/.."

python=$(bash scripts/find-python.sh)
python=$(realpath "$python")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
git clone -q . "$work/clone"
mkdir "$work/elsewhere"
cd "$work/elsewhere"
unset PYTHONPATH

check() {
    echo "== $1"
    "$python" -m venv --clear "$work/venv"
    local bin=$work/venv/bin code=0
    local install=("$bin/pip" install -q --constraint "$work/clone/constraints.txt")

    "${install[@]}" "mri-eigensolver @ $1"
    "$bin/python" -c '
import numpy as np, mri
result = mri.solve(lambda z: np.array([[np.sin(z)]]), mri.Disk(0, 4))
np.testing.assert_allclose(result.eigenvalues, [-np.pi, 0, np.pi], atol=1e-8)'
    "$bin/python" -m mri example
    "$bin/python" -m mri solve example/problem.toml
    "$bin/python" -m helmholtz_resonator 2>message || code=$?
    [[ $code == 2 ]]
    grep "pip install" message

    "${install[@]}" "mri-eigensolver[real] @ $1"
    timeout 600 "$bin/mpirun" -n 2 "$bin/python" -m helmholtz_resonator --quiet
    "$bin/python" -c '
import json
record = json.load(open("results/results.json"))
print(summary := (len(record["eigenvalues"]), record["completeness"], record["ranks"]))
assert summary == (20, "counted", 2)'
}

"$python" -m venv "$work/venv"
"$work/venv/bin/pip" wheel -q --no-deps --wheel-dir "$work" "$work/clone"
check "file://$(echo "$work"/*.whl)"
check "git+file://$work/clone"
echo "Both installations passed."
