#!/usr/bin/env bash
# usage: sbatch [--nodes=N] gradnet.sbatch run|tune FILE --out DIR [--resume] [--set KEY=VALUE]...
# Starts Ray on the allocation, runs `gradnet` there, and ends Ray again. See README.md.
#SBATCH --job-name=gradnet
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --gpus-per-node=4
#SBATCH --exclusive
#SBATCH --time=04:00:00
#SBATCH --signal=B:TERM@180
set -euo pipefail

if [[ ${1:-} != run && ${1:-} != tune ]]; then
  echo "usage: sbatch gradnet.sbatch run|tune FILE --out DIR" >&2
  exit 2
fi

# The token lives in this job's environment alone, and ends with it.
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=off

mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
port=${GRADNET_RAY_PORT:-6379}
address=${nodes[0]}:$port
deadline=$((SECONDS + ${GRADNET_START_SECONDS:-300}))

# Only the steps started here are ended: Ray's own stop command would end every Ray on a node.
steps=()
trap 'kill "${steps[@]}" 2>/dev/null || true; wait' EXIT

start_node() {
  srun --nodes=1 --ntasks=1 --nodelist="$1" --cpus-per-task="$SLURM_CPUS_PER_TASK" --export=ALL \
    ray start --block --num-cpus="$SLURM_CPUS_PER_TASK" --temp-dir="/tmp/ray-$SLURM_JOB_ID" "${@:2}" &
  steps+=($!)
}

await_nodes() {
  local count='import ray, sys; ray.init(sys.argv[1]); sys.exit(len(ray.nodes()) < int(sys.argv[2]))'
  until timeout 60 python -c "$count" "$address" "$1" >/dev/null 2>&1; do
    for step in "${steps[@]}"; do
      if ! kill -0 "$step" 2>/dev/null || ((SECONDS > deadline)); then
        echo "Ray did not start on $1 node(s). Its own messages are above." >&2
        exit 1
      fi
    done
    sleep 1
  done
}

start_node "${nodes[0]}" --head --port="$port" --include-dashboard=false
await_nodes 1
for node in "${nodes[@]:1}"; do
  start_node "$node" --address="$address"
done
await_nodes "${#nodes[@]}"

# Three minutes before the time limit, the work is told to save itself, ready for --resume.
gradnet "$@" --address "$address" &
work=$!
trap 'kill "$work" 2>/dev/null || true' TERM
while kill -0 "$work" 2>/dev/null; do
  wait "$work" || true  # a signal ends the wait early
done
wait "$work"
