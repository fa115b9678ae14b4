# One problem on a cluster of its own, which is removed afterwards. The results are in MLflow,
# and on the volume of results.yaml, which stays.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: gradnet-once
spec:
  # Name a bundled example, or a file in the ConfigMap `gradnet-problem`: /problem/problem.yaml.
  # `gradnet sync` fails the job unless MLflow has everything.
  entrypoint: >-
    gradnet run quantum-internet --out /results/quantum-internet --resume
    --set restarts=2 --set resources.workers=2 --set resources.gpus=1 --set resources.wait=900
    && gradnet sync /results/quantum-internet
  submissionMode: HTTPMode  # the operator submits it, so there is no further pod
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 300
  rayClusterSpec:
    rayVersion: 2.61.0
    authOptions:
      mode: token
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams:
        num-cpus: "0"
        num-gpus: "0"
      template:
        spec:
          automountServiceAccountToken: false
          securityContext: &pod
            runAsNonRoot: true
            runAsUser: 1000
            runAsGroup: 1000
            fsGroup: 1000
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: head
              image: registry.example.com/gradnet-platform:0.1.0
              securityContext: &container
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
              env:
                - {name: MLFLOW_TRACKING_URI, value: "http://mlflow:5000"}
              ports:
                - {name: gcs-server, containerPort: 6379}
                - {name: dashboard, containerPort: 8265}
              resources:
                requests: {cpu: "2", memory: 8Gi}
                limits: {cpu: "2", memory: 8Gi}
              volumeMounts:
                - {name: problem, mountPath: /problem, readOnly: true}
                - {name: results, mountPath: /results}
          volumes:
            - name: results
              persistentVolumeClaim: {claimName: gradnet-results}
            - name: problem
              configMap: {name: gradnet-problem, optional: true}
    workerGroupSpecs:
      - groupName: gpu
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams: {}
        template:
          spec:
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
