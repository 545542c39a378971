# Shared by the scripts here. It leaves the working directory at the repository's root.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
PATH="$PATH:/usr/sbin:/sbin:$HOME/.cargo/bin"
target=${CARGO_TARGET_DIR:-$PWD/target}

die() {
    echo "$*" >&2
    exit 1
}

# Takes pairs PROGRAM=PACKAGE, or /FILE=PACKAGE, and installs the Debian packages of those that are missing.
need() {
    local pair missing=() sudo=()
    for pair in "$@"; do
        command -v "${pair%%=*}" >/dev/null || [[ $pair == /* && -e ${pair%%=*} ]] || missing+=("${pair#*=}")
    done
    ((${#missing[@]})) || return 0
    command -v apt-get >/dev/null || die "Install what Debian calls ${missing[*]}, and run this again."
    ((EUID == 0)) || sudo=(sudo)
    echo "Installing with apt-get: ${missing[*]}" >&2
    "${sudo[@]}" apt-get update -qq || true
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null
}

need_to_build() {
    command -v cargo >/dev/null || die "Install Rust first: https://rustup.rs"
    need cc=build-essential protoc=protobuf-compiler
    # etcd-client's build imports protobuf's own definitions, which Debian packages apart from protoc.
    protoc -o /dev/null google/protobuf/descriptor.proto 2>/dev/null || need /descriptor.proto=libprotobuf-dev
}

need_etcd() {
    need etcd=etcd-server etcdctl=etcd-client
}

# It is only unpacked, since installing Prometheus would start a server.
need_promtool() {
    PATH="$PATH:$target/prometheus/usr/bin"
    ! command -v promtool >/dev/null || return 0
    command -v apt-get >/dev/null || die "Install promtool, which comes with Prometheus, and run this again."
    echo "Unpacking into $target/prometheus: promtool" >&2
    mkdir -p "$target/prometheus"
    (cd "$target/prometheus" && { apt-get download -qq promtool 2>/dev/null || apt-get download -qq prometheus; } && dpkg -x prom*.deb .)
}

need_python() {
    local wanted
    wanted=$(cat scripts/requirements.txt examples/python/requirements.txt)
    [[ $wanted != "$(cat "$target/python/installed" 2>/dev/null)" ]] || return 0
    python3 -c 'import ensurepip' 2>/dev/null || need /python3-venv=python3-venv
    echo "Installing with pip, into $target/python: scripts/requirements.txt" >&2
    python3 -m venv --clear "$target/python"
    "$target/python/bin/pip" install --quiet --disable-pip-version-check -r scripts/requirements.txt
    echo "$wanted" >"$target/python/installed"
}
