# From the repository's root:
#   docker build -f deploy/docker/Dockerfile -t gradnet-platform:0.1.0 .
#   docker build -f deploy/docker/Dockerfile -t gradnet-mlflow:0.1.0 --target mlflow .

FROM python:3.11.13-slim-bookworm AS base
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PYTHONUNBUFFERED=1 HOME=/home/gradnet \
    MLFLOW_DISABLE_TELEMETRY=true DO_NOT_TRACK=true MLFLOW_MODEL_CATALOG_URI=""
RUN useradd --create-home --uid 1000 --user-group --shell /bin/bash gradnet
COPY constraints.txt /opt/constraints.txt
WORKDIR /home/gradnet

FROM base AS mlflow
RUN pip install --constraint /opt/constraints.txt mlflow psycopg2-binary \
    && install -d -o gradnet -g gradnet /artifacts
USER 1000:1000
CMD ["mlflow", "server", "--host", "0.0.0.0", "--port", "5000", "--workers", "2", \
     "--artifacts-destination", "/artifacts"]

# CUDA, cuDNN and NCCL come in torch's own wheels, and the driver from NVIDIA's container runtime.
FROM base AS ray
# KubeRay's probes call wget, and Ray's cluster launcher calls ssh, rsync and ps. Torch hands
# some batched products to Triton, which compiles C when they first run.
RUN apt-get update \
    && apt-get install -y --no-install-recommends gcc libc6-dev openssh-client procps rsync wget \
    && rm -rf /var/lib/apt/lists/*
# For another CUDA release, name its index, such as https://download.pytorch.org/whl/cu126.
ARG TORCH_INDEX=https://pypi.org/simple
RUN pip install --constraint /opt/constraints.txt --index-url "$TORCH_INDEX" torch
COPY pyproject.toml README.md LICENSE /opt/source/
COPY gradnet_core /opt/source/gradnet_core
COPY platform /opt/source/platform
# What losses import, and a cloud's SDK for the cluster launcher.
ARG EXTRA_PACKAGES=""
RUN pip install --constraint /opt/constraints.txt /opt/source $EXTRA_PACKAGES \
    && python -c "import torch; assert torch.version.cuda, 'this torch has no CUDA'" \
    && rm -rf /opt/source
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility RAY_AUTH_MODE=token \
    RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=off
USER 1000:1000
CMD ["gradnet", "--help"]
