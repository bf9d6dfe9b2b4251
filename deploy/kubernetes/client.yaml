# A client beside the cluster, where it sees the store. Replace args with your own program.
apiVersion: v1
kind: Pod
metadata:
  name: dnsgp-client
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
  containers:
    - name: client
      image: dnsgp:0.3.0
      args:
        - python
        - /opt/check.py
        - tls://dnsgp-scheduler:8786
        - /store
      env:
        - {name: DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION, value: "True"}
        - {name: DASK_DISTRIBUTED__COMM__TLS__CA_FILE, value: /tls/ca.pem}
        - {name: DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT, value: /tls/cert.pem}
        - {name: DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY, value: /tls/key.pem}
      resources:
        requests: {cpu: "1", memory: 2Gi}
        limits: {memory: 2Gi}
      volumeMounts:
        - {name: tls, mountPath: /tls, readOnly: true}
        - {name: store, mountPath: /store}
  volumes:
    - {name: tls, secret: {secretName: dnsgp-client, defaultMode: 288}}  # 0440
    - {name: store, persistentVolumeClaim: {claimName: dnsgp-store}}
