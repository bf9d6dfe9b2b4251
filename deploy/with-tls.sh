#!/bin/sh
# Run a command whose Dask connections all use TLS, with one role's folder from make-certificates.sh.
set -eu
if [ $# -lt 2 ]; then
    echo "usage: $0 CREDENTIALS COMMAND [ARGUMENT...]" >&2
    exit 2
fi
for file in ca.pem cert.pem key.pem; do
    if [ ! -r "$1/$file" ]; then
        echo "Cannot read $1/$file. Name a role's folder from make-certificates.sh, such as certs/client." >&2
        exit 1
    fi
done
folder=$(CDPATH='' cd -- "$1" && pwd)
shift
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__DEFAULT_SCHEME=tls
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE="$folder/ca.pem"
for role in SCHEDULER WORKER CLIENT; do
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$folder/cert.pem"
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$folder/key.pem"
done
exec "$@"
