#!/usr/bin/env bash
# Make a virtual environment with the pinned versions and this checkout, installed in place.
# Usage: scripts/setup.sh real|complex|bare FOLDER
set -euo pipefail
cd "$(dirname "$0")/.."

fail() {
    echo "error: $*" >&2
    exit 1
}

[[ $# == 2 && $1 =~ ^(real|complex|bare)$ ]] || fail "usage: $0 real|complex|bare FOLDER"
build=$1 venv=$2
python=$(bash scripts/find-python.sh)

if [[ $build == bare ]]; then
    extras="test"
else
    extras=$build,dev
    glibc=$(getconf GNU_LIBC_VERSION 2>/dev/null) || glibc="none 0"
    if [[ $(uname -sm) != "Linux x86_64" ]] || ! printf '2.34\n%s\n' "${glibc#* }" | sort -CV; then
        fail "DOLFINx's wheel needs Linux on x86-64 with glibc 2.34 or later;" \
            "to use another DOLFINx, see docs/install.md"
    fi
    manager=apt install="sudo apt-get update && sudo apt-get install"
    if ! command -v apt-get >/dev/null && command -v dnf >/dev/null; then
        manager=dnf install="sudo dnf install"
    fi
    missing=$("$python" scripts/missing_packages.py $manager)
    [[ -z $missing ]] || fail "system packages are missing. Run: $install $missing"
fi

# Keep a working environment, with whatever the user added to it.
if ! "$venv/bin/python" -c 'import pip, sys; assert sys.version_info >= (3, 12)' 2>/dev/null; then
    [[ ! -e $venv || -e $venv/pyvenv.cfg ]] || fail "$venv exists and is no virtual environment"
    "$python" -m venv --clear "$venv"
fi
echo "Installing the $build build into $venv"
pip=("$venv/bin/python" -m pip --quiet --disable-pip-version-check)
"${pip[@]}" install --constraint constraints.txt --editable ".[$extras]"
if [[ $build == bare ]]; then
    # The commands use it when it is there; this environment shows that nothing needs it.
    "${pip[@]}" uninstall --yes threadpoolctl
fi
touch "$venv/.ready"
