# Every worker and the client mount this, so its storage class must offer ReadWriteMany.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: dnsgp-store
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 100Gi}
