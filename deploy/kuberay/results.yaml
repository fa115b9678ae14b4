# The result folders of rayjob.yaml. They outlive its cluster, with whatever MLflow has not received.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: gradnet-results
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 20Gi}
