"""A job as a Docker Compose cluster, with one container for each peer. See docs/cluster.md."""
