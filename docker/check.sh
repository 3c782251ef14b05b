#!/usr/bin/env bash
# Build docker/Dockerfile with no Docker engine and no image registry, run two demos in the
# image, and compare their numbers with a run outside. Needs root, buildah and debootstrap.
#
#   docker/check.sh [STORE]
#
# STORE keeps the base image and the layers for the next run, and is safe to delete.
set -euo pipefail

store=$(realpath -m "${1:-${XDG_CACHE_HOME:-$HOME/.cache}/spdefenics/images}")
cd "$(dirname "$0")/.."
if [[ $EUID -ne 0 ]] || ! hash buildah debootstrap; then
    echo "Run this as root, after: apt-get install buildah debootstrap" >&2
    exit 2
fi

# Where overlay mounts are not to be had, STORAGE_DRIVER=vfs works, with a whole copy for each layer.
export STORAGE_DRIVER=${STORAGE_DRIVER:-overlay} BUILDAH_ISOLATION=chroot
buildah() { command buildah --root "$store/$STORAGE_DRIVER" --runroot "$store/run" "$@"; }

scratch=$(mktemp -d)
trap 'buildah rm --all >/dev/null; rm -rf --one-file-system "$scratch"' EXIT

base=localhost/spdefenics-base
if ! buildah inspect --type image $base &>/dev/null; then
    echo "Making the base image"
    debootstrap --variant=minbase --include=ca-certificates,python3,python3-venv \
        bookworm "$scratch/root" >/dev/null
    container=$(buildah from scratch)
    buildah add --quiet "$container" "$scratch/root" /
    buildah config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
    buildah commit --quiet --rm "$container" $base
fi

certificates=()
if [[ -n ${SSL_CERT_FILE-} ]]; then
    certificates=(--volume "$SSL_CERT_FILE:/run/host.crt:ro" --build-arg SSL_CERT_FILE=/run/host.crt)
fi
buildah bud --pull-never --layers --build-arg BASE=$base "${certificates[@]}" \
    --file docker/Dockerfile --tag localhost/spdefenics .
container=$(buildah from --pull-never localhost/spdefenics)

simulate=(mpirun -n 2 spdefenics simulate --json)
install -d -m 777 "$scratch/mounted"
inside() { buildah run --volume "$scratch/mounted:/work/results" "$@"; }

echo "Outside the image"
./run "${simulate[@]}" demos/disk.toml --out "$scratch/disk" >"$scratch/disk.json"
./run "${simulate[@]}" demos/spinodal.toml --out "$scratch/spinodal" >"$scratch/spinodal.json"

echo "As the image's user" # `buildah run` skips the entry point, so it is named here
inside "$container" /opt/spdefenics/run "${simulate[@]}" demos/disk.toml --out results/default \
    >"$scratch/default.json"

echo "As an unknown user with no entry point, who writes to the mounted folder only"
inside --user 4321:4321 --workingdir /work/results "$container" \
    env HOME=/nowhere SPDEFENICS_CACHE=/work/results/cache \
    "${simulate[@]}" /opt/spdefenics/demos/spinodal.toml --out unknown >"$scratch/unknown.json"

./run python - "$scratch" <<'PYTHON'
import json, math, pathlib, sys

scratch = pathlib.Path(sys.argv[1])
assert any((scratch / "mounted/cache").iterdir()), "SPDEFENICS_CACHE was not used"
for run, user, demo in [("default", 1000, "disk"), ("unknown", 4321, "spinodal")]:
    outside = json.loads((scratch / f"{demo}.json").read_text())["observables"]
    assert outside, "the demo has no observables"
    owners = {file.stat().st_uid for file in (scratch / "mounted" / run).iterdir()}
    assert owners == {user}, f"{run}: the results belong to {owners}"
    inside = json.loads((scratch / f"{run}.json").read_text())["observables"]
    for name in outside:
        for key in ("mean", "stderr"):
            found, expected = inside[name][key], outside[name][key]
            print(f"user {user}: {name}.{key} is {found} inside and {expected} outside")
            assert math.isclose(found, expected, rel_tol=1e-9, abs_tol=1e-12)  # a mass is 0
print("The image gives the same numbers.")
PYTHON
