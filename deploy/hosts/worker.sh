#!/bin/sh
# Start workers with TLS. They listen on loopback unless --host names an address that their peers can reach.
set -eu
case ${2:-} in tls://*) ;; *)
    echo "usage: $0 CREDENTIALS tls://SCHEDULER:PORT [--host ADDRESS] [other options of 'dask worker']" >&2
    exit 2
esac
credentials=$1
scheduler=$2
shift 2
# Dask supplies the threads; libraries that start their own would oversubscribe the cores.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
# A worker serves HTTP even without a dashboard.
exec "$(dirname -- "$0")/../with-tls.sh" "$credentials" \
    dask worker "$scheduler" --protocol tls --host 127.0.0.1 --nthreads 1 \
    --no-dashboard --dashboard-address 127.0.0.1:0 "$@"
