#!/bin/sh
# Install the sources in /opt/source, and all that they need, into an image's /opt/mri.
# Usage: install.sh real|complex
set -eu

case $1 in
real | complex) ;;
*) echo "error: SCALARS must be real or complex, not '$1'" >&2 && exit 1 ;;
esac

# The compiler stays in the image, since FFCx compiles forms at run time.
apt-get update
awk '!/^#/ {print $2}' /opt/source/scripts/system-packages.txt |
    DEBIAN_FRONTEND=noninteractive xargs apt-get install -y --no-install-recommends \
        ca-certificates python3-dev python3-venv
python3 -m venv /opt/mri
/opt/mri/bin/pip install --no-cache-dir --constraint /opt/source/constraints.txt "/opt/source[$1]"
chmod -R a+rX /opt/mri
install -d -m 1777 /data
apt-get clean
rm -rf /var/lib/apt/lists/* /opt/source
