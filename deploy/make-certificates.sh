#!/bin/sh
# Make a private certificate authority, and a folder of credentials for each role.
set -eu
if [ $# -lt 1 ] || [ $# -gt 2 ]; then
    echo "usage: $0 NEW_FOLDER [DAYS]" >&2
    exit 2
fi
days=${2:-365}
case $days in *[!0-9]* | 0*)
    echo "DAYS must be a positive whole number; received '$days'." >&2
    exit 2
esac
if [ -e "$1" ]; then
    echo "$1 exists. New certificates would lock out a running cluster, so name a new folder." >&2
    exit 1
fi
umask 077
mkdir -p -- "$1/authority"
cd -- "$1"

# A configuration of our own keeps the system's defaults out of the certificates.
cat > authority/openssl.cnf <<'END'
[req]
distinguished_name = name
[name]
[authority]
basicConstraints = critical, CA:TRUE
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[member]
basicConstraints = critical, CA:FALSE
keyUsage = critical, digitalSignature
extendedKeyUsage = serverAuth, clientAuth
subjectKeyIdentifier = hash
authorityKeyIdentifier = keyid
END
new_key() { openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out "$1"; }

new_key authority/key.pem
openssl req -x509 -config authority/openssl.cnf -extensions authority -subj "/CN=dnsgp authority" \
    -days "$days" -key authority/key.pem -out authority/ca.pem
for role in scheduler worker client; do
    mkdir $role
    cp authority/ca.pem $role/
    new_key $role/key.pem
    openssl req -new -config authority/openssl.cnf -subj "/CN=dnsgp $role" -key $role/key.pem |
        openssl x509 -req -CA authority/ca.pem -CAkey authority/key.pem -CAcreateserial -days "$days" \
            -extfile authority/openssl.cnf -extensions member -out $role/cert.pem
done
echo "Wrote $PWD. Copy scheduler/, worker/ and client/ to their machines; keep authority/ private."
