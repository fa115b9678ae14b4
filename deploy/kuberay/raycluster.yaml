# A standing cluster for `gradnet submit`, with up to eight GPU workers on demand. See README.md.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: gradnet
spec:
  rayVersion: 2.61.0
  authOptions:
    mode: token  # the operator makes the Secret `gradnet`, and gives it to every pod
  enableInTreeAutoscaling: true
  autoscalerOptions:
    version: v2
    idleTimeoutSeconds: 300
    securityContext: &container
      allowPrivilegeEscalation: false
      capabilities: {drop: [ALL]}
  headGroupSpec:
    serviceType: ClusterIP
    rayStartParams:
      num-cpus: "0"  # the head reads the data and keeps the records; workers optimise
      num-gpus: "0"
    template:
      spec:
        securityContext: &pod
          runAsNonRoot: true
          runAsUser: 1000
          runAsGroup: 1000
          seccompProfile: {type: RuntimeDefault}
        containers:
          - name: head
            image: registry.example.com/gradnet-platform:0.1.0
            securityContext: *container
            env:
              - {name: MLFLOW_TRACKING_URI, value: "http://mlflow:5000"}
            ports:
              - {name: gcs-server, containerPort: 6379}
              - {name: dashboard, containerPort: 8265}
            resources:
              requests: {cpu: "2", memory: 8Gi}
              limits: {cpu: "2", memory: 8Gi}
  workerGroupSpecs:
    - groupName: gpu
      replicas: 0
      minReplicas: 0
      maxReplicas: 8
      rayStartParams: {}
      template:
        spec:
          restartPolicy: Never  # the autoscaler replaces a pod that ends
          automountServiceAccountToken: false
          securityContext: *pod
          tolerations:
            - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
          containers:
            - name: worker
              image: registry.example.com/gradnet-platform:0.1.0
              securityContext: *container
              resources:
                requests: {cpu: "4", memory: 16Gi, nvidia.com/gpu: 1}
                limits: {cpu: "4", memory: 16Gi, nvidia.com/gpu: 1}
