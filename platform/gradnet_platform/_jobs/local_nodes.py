"""The process that holds the rehearsal cluster's two nodes: `python -m … DASHBOARD_PORT CPUS`.

`ray start` would do, but its workers always listen beyond loopback.
"""

import sys
import time

from gradnet_platform._cluster.connection import local_nodes
from gradnet_platform._processes import free_port
from gradnet_platform._runs.interrupts import Interrupts

READY = "Both nodes are up."
_STORE_BYTES = 500 << 20  # each node would otherwise be given 150 MiB


def main(port: int, cpus: int) -> None:
    from ray.cluster_utils import Cluster

    ((all_cpus, gpus),) = local_nodes().shapes
    cluster = Cluster()  # which ends its nodes when this process ends, in any way
    cluster.add_node(
        num_cpus=0,
        include_dashboard=True,
        dashboard_port=port,
        dashboard_agent_listen_port=free_port(),
        object_store_memory=_STORE_BYTES,
    )
    cluster.add_node(num_cpus=cpus or all_cpus, num_gpus=gpus, object_store_memory=_STORE_BYTES)
    with Interrupts() as stopping:
        print(READY, flush=True)
        while not stopping():
            time.sleep(0.2)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
