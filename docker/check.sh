#!/usr/bin/env bash
# Build the image and run it, with neither a Docker engine nor an image registry.
# Needs root, buildah and debootstrap. Usage: docker/check.sh [real|complex]
# ROOTFS may name a Debian trixie tree that debootstrap made earlier.
set -euo pipefail
cd "$(dirname "$0")/.."

scalars=${1:-real}
for tool in buildah debootstrap; do
    command -v $tool >/dev/null || { echo "error: apt-get install $tool" >&2 && exit 1; }
done
work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
export BUILDAH_ISOLATION=chroot STORAGE_DRIVER=vfs
buildah=(buildah --root "$work/storage" --runroot "$work/state")

echo "== A stand-in for the base image"
rootfs=${ROOTFS:-$work/rootfs}
if [[ ! -d $rootfs ]]; then
    # With no Debian source on this machine the list is empty, and debootstrap uses its default.
    # shellcheck disable=SC2016
    mapfile -t mirrors < <(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian')
    debootstrap --variant=minbase trixie "$rootfs" "${mirrors[@]:0:1}" >/dev/null
fi
base=$("${buildah[@]}" from scratch)
"${buildah[@]}" add -q "$base" "$rootfs" /
# pip must trust what this machine trusts.
"${buildah[@]}" add -q "$base" /etc/ssl/certs/ca-certificates.crt /etc/host-ca.crt
"${buildah[@]}" config --env PIP_CERT=/etc/host-ca.crt "$base"
"${buildah[@]}" commit -q --rm "$base" stand-in

echo "== The image, with $scalars scalars"
"${buildah[@]}" build -q -f docker/Dockerfile --ignorefile docker/Dockerfile.dockerignore \
    --build-arg BASE=localhost/stand-in --build-arg SCALARS="$scalars" -t mri-eigensolver .
container=$("${buildah[@]}" from --pull-never localhost/mri-eigensolver)
[[ $("${buildah[@]}" run "$container" -- id -u) != 0 ]]
mapfile -t default < <("${buildah[@]}" inspect --type image \
    --format '{{range .OCIv1.Config.Cmd}}{{println .}}{{end}}' localhost/mri-eigensolver | grep .)

# buildah has no read-only root, so the only folders that a user could write are covered instead.
install -d -m 777 "$work/data" "$work/empty"
run() {
    echo "== $*"
    timeout 600 "${buildah[@]}" run --user 54321:54321 --volume "$work/data:/data" \
        --volume "$work/empty:/tmp:ro" --volume "$work/empty:/var/tmp:ro" "$container" -- "$@"
}

run "${default[@]}"
run mpirun -n 2 "${default[@]}" --out parallel
for file in "$work"/data/{results,parallel}/figure{1..5}.{png,pdf}; do
    [[ -s $file && $(stat -c %u "$file") == 54321 ]] || { echo "error: no $file" >&2 && exit 1; }
done
run mpirun -n 2 python -m helmholtz_resonator --out resonator
run python -m mri example
run mpirun -n 2 python -m mri solve example/problem.toml --out string
echo "The image passed."
