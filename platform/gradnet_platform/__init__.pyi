from ._files.graphs import read_graph as read_graph
from ._files.nodes import read_nodes as read_nodes
from ._files.series import read_series as read_series
from ._runs.run import run as run
from ._tracking.networks import load_network as load_network
from ._tuning.own_tuner import trainable as trainable
from ._tuning.tune import tune as tune
