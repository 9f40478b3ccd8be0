"""A job as pods that meet in a room: the manifests, and what the pods run."""
