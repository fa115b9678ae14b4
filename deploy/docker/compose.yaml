# Ray, MLflow and PostgreSQL on one GPU machine. See README.md.
name: gradnet

x-confined: &confined
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-ray: &ray
  <<: *confined
  image: gradnet-platform:0.1.0
  user: "1000:1000"
  shm_size: 4gb
  networks: [cluster]
  environment:
    RAY_AUTH_MODE: token
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?export a token, as README.md shows}
    MLFLOW_TRACKING_URI: http://mlflow:5000

services:
  head:
    <<: *ray
    build: {context: ../.., dockerfile: deploy/docker/Dockerfile, target: ray}
    command: [ray, start, --head, --block, --port=6379, --dashboard-host=0.0.0.0, --num-cpus=0, --num-gpus=0]
    ports: ["127.0.0.1:8265:8265"]
    healthcheck:
      test: [CMD, wget, --quiet, --output-document=-, "http://localhost:8265/api/gcs_healthz"]
      interval: 10s
      start_period: 60s
    depends_on:
      mlflow: {condition: service_healthy}

  worker:
    <<: *ray
    pull_policy: never  # the head's build makes the image
    command: [ray, start, --block, "--address=head:6379"]
    deploy:
      resources:
        reservations:
          devices: [{driver: nvidia, count: all, capabilities: [gpu]}]
    depends_on:
      head: {condition: service_healthy}

  mlflow:
    <<: *confined
    image: gradnet-mlflow:0.1.0
    build: {context: ../.., dockerfile: deploy/docker/Dockerfile, target: mlflow}
    user: "1000:1000"
    networks: [cluster, database]
    environment:
      MLFLOW_BACKEND_STORE_URI: postgresql+psycopg2://mlflow@postgres/mlflow
      PGPASSWORD: ${POSTGRES_PASSWORD:?export a password, as README.md shows}
      MLFLOW_SERVER_ALLOWED_HOSTS: mlflow:5000,localhost:5000,127.0.0.1:5000
      MLFLOW_SERVER_ENABLE_JOB_EXECUTION: "false"
    ports: ["127.0.0.1:5000:5000"]
    volumes: ["artifacts:/artifacts"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://localhost:5000/health')"]
      interval: 10s
      start_period: 60s
    depends_on:
      postgres: {condition: service_healthy}

  postgres:
    <<: *confined
    image: postgres:17.6-bookworm
    user: "999:999"
    networks: [database]
    environment:
      POSTGRES_USER: mlflow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?export a password, as README.md shows}
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host=localhost, --username=mlflow]
      interval: 5s
      start_period: 30s

networks:
  cluster: {}
  database: {internal: true}

volumes:
  artifacts: {}
  database: {}
