apiVersion: v1
kind: PersistentVolume
metadata:
  name: "@NODE@"
spec:
  storageClassName: cistern-local
  capacity:
    storage: 2Gi
  accessModes: [ReadWriteOnce]
  local:
    path: /var/cistern-volume
  nodeAffinity:
    required:
      nodeSelectorTerms:
        - matchExpressions:
            - { key: kubernetes.io/hostname, operator: In, values: ["@NODE@"] }
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: cistern-local
provisioner: kubernetes.io/no-provisioner
volumeBindingMode: WaitForFirstConsumer
