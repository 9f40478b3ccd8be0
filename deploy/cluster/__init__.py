"""A job on Docker Compose or Kubernetes, with one container for each peer. See docs/cluster.md."""
