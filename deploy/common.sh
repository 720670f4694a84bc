#!/usr/bin/env bash
# Shared by the scripts in this folder.

fail() {
    echo "error: $*" >&2
    exit 1
}

# Compose v2 where it is installed, or else docker-compose 1.29.
if docker compose version >/dev/null 2>&1; then
    compose_command=(docker compose)
else
    compose_command=(docker-compose)
fi

compose() {
    "${compose_command[@]}" "$@"
}

# Copies DMUSS_BINARY, or a fresh static build, to a file.
static_binary() {
    if [[ -n ${DMUSS_BINARY:-} ]]; then
        install -m 755 "$DMUSS_BINARY" "$1"
    else
        "$(dirname "${BASH_SOURCE[0]}")/build-static" "$1"
    fi
}
