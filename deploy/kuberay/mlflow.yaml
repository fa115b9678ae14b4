# MLflow, with its records in PostgreSQL and its artifacts on a volume. See README.md.
apiVersion: v1
kind: Service
metadata:
  name: mlflow
spec:
  type: ClusterIP
  selector: {app: mlflow}
  ports:
    - {name: http, port: 5000}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: mlflow
spec:
  serviceName: mlflow
  replicas: 1
  selector:
    matchLabels: {app: mlflow}
  template:
    metadata:
      labels: {app: mlflow}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # the Service would set MLFLOW_PORT, which MLflow reads
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: mlflow
          image: registry.example.com/gradnet-mlflow:0.1.0
          securityContext: &container
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          env:
            - {name: MLFLOW_BACKEND_STORE_URI, value: "postgresql+psycopg2://mlflow@localhost/mlflow"}
            - name: PGPASSWORD
              valueFrom: &password
                secretKeyRef: {name: mlflow-database, key: password}
            # Every name by which it is reached: any other gets 403.
            - {name: MLFLOW_SERVER_ALLOWED_HOSTS, value: "mlflow:5000,localhost:5000,127.0.0.1:5000"}
            - {name: MLFLOW_SERVER_ENABLE_JOB_EXECUTION, value: "false"}
          ports:
            - {name: http, containerPort: 5000}
          readinessProbe:
            httpGet: {path: /health, port: http}
          resources:
            requests: {cpu: 500m, memory: 2Gi}
            limits: {memory: 4Gi}
          volumeMounts:
            - {name: artifacts, mountPath: /artifacts}
        - name: postgres
          image: postgres:17.6-bookworm
          args: [-c, listen_addresses=localhost]
          securityContext:
            <<: *container
            runAsUser: 999
            runAsGroup: 999
          env:
            - {name: POSTGRES_USER, value: mlflow}
            - {name: POSTGRES_PASSWORD, valueFrom: *password}
            - {name: PGDATA, value: /var/lib/postgresql/data/mlflow}
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 2Gi}
          volumeMounts:
            - {name: database, mountPath: /var/lib/postgresql/data}
  volumeClaimTemplates:
    - metadata: {name: artifacts}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 100Gi}
    - metadata: {name: database}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
---
# MLflow asks for no password, so only Ray's pods may reach it. `kubectl port-forward` still does.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: mlflow
spec:
  podSelector:
    matchLabels: {app: mlflow}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {ray.io/is-ray-node: "yes"}
      ports:
        - {port: 5000}
