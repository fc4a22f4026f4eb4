"""The topic `cluster` with a million tables. It writes 6 GB, and runs only when it is named."""

from tests.benchmarks import bench_cluster


def figures():
    return bench_cluster.figures(1_000_000)
