#!/bin/sh
# Start a scheduler with TLS. It listens on loopback unless --host names another address.
set -eu
if [ $# -lt 1 ]; then
    echo "usage: $0 CREDENTIALS [--host ADDRESS] [other options of 'dask scheduler']" >&2
    exit 2
fi
credentials=$1
shift
# The last of a repeated option wins. The dashboard has no login, so --host does not move it.
exec "$(dirname -- "$0")/../with-tls.sh" "$credentials" \
    dask scheduler --protocol tls --host 127.0.0.1 --port 8786 --dashboard-address 127.0.0.1:8787 "$@"
