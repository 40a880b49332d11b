#!/usr/bin/env bash
# Print the path of a Python that can run DOLFINx's wheel: $PYTHON if that is set, otherwise one
# from PATH or pyenv, otherwise one that uv fetches. Run it from the root of the checkout.
set -euo pipefail

# Prints the interpreter, outside any virtual environment, or fails and says what it lacks.
probe='
import os, sys, sysconfig
if sys.version_info < (3, 12) or sysconfig.get_config_var("Py_GIL_DISABLED"):
    sys.exit("it is not a standard CPython 3.12 or later")
import importlib.util
headers = os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h"))
if not (headers and importlib.util.find_spec("ensurepip")):
    name = "python%d.%d" % sys.version_info[:2]
    sys.exit("it lacks its headers or venv: sudo apt-get install %s-dev %s-venv "
             "(or sudo dnf install %s-devel)" % (name, name, name))
print(sys._base_executable)
'

if [[ -n ${PYTHON:-} ]]; then
    answer=$("$PYTHON" -c "$probe" 2>&1) && echo "$answer" && exit
    echo "error: PYTHON=$PYTHON cannot be used: $answer" >&2
    exit 1
fi

advice="install Python 3.12 or later, or uv, or name an interpreter in PYTHON"
# 3.13 comes first, since the pinned versions are tested on it.
for python in python3.13 python3.12 python3.14 python3 python \
    "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.{13,12,1[4-9]}*/bin/python; do
    answer=$("$python" -c "$probe" 2>&1) && echo "$answer" && exit
    if [[ $answer == *apt-get* ]]; then advice="$python would do, but $answer"; fi
done

echo "No suitable Python was found; fetching one with uv." >&2
uv=$(command -v uv || echo .venv-uv/bin/uv)
if [[ ! -x $uv ]]; then
    { python3 -m venv .venv-uv && .venv-uv/bin/pip install -q -c constraints.txt uv; } >&2 ||
        python3 -m pip install -q -c constraints.txt --upgrade --target .venv-uv uv >&2 ||
        advice+=" (to let this script fetch uv: sudo apt-get install python3-venv)"
fi
if [[ -x $uv ]] && "$uv" python install --no-bin 3.13 >&2; then
    exec "$uv" python find --system --managed-python 3.13
fi
echo "error: no Python could be fetched: $advice" >&2
exit 1
