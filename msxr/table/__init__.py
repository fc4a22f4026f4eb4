"""The schema and its checks, the builders, timing, and the bridge from labels to arrays."""
