"""A namespace on the node that .ci/kubernetes starts."""

import json
import os
import subprocess
import time

import pytest

IMAGE = os.environ.get("SUBPERT_TEST_NODE_IMAGE")
#: Only that script sets it, so no test ever reaches a cluster of the user's.
needs_node = pytest.mark.skipif(not IMAGE, reason="needs a Kubernetes node: run .ci/kubernetes")


def eventually(look, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := look()):
        assert time.monotonic() < deadline, look
        time.sleep(0.3)
    return found


class Namespace:
    """It enforces the `restricted` level of Pod Security."""

    def __init__(self, name):
        self.name = name
        labels = {
            f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")
        }
        self.create("Namespace", {"name": name, "labels": labels})
        eventually(lambda: not self.run("get", "serviceaccount/default", check=False).returncode)

    def run(self, *words, check=True, **more):
        command = ["kubectl", "--namespace", self.name, *map(str, words)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=240, **more)
        assert not (check and done.returncode), done.stdout + done.stderr
        return done

    def get(self, *words):
        return json.loads(self.run("get", *words, "--output", "json").stdout)

    def apply(self, folder):
        self.run("apply", "--warnings-as-errors", "-k", folder)

    def create(self, kind, metadata, **rest):
        manifest = {"apiVersion": "v1", "kind": kind, "metadata": metadata, **rest}
        self.run("create", "-f", "-", input=json.dumps(manifest))

    def volume(self, claim, folder):
        """A folder of this machine, kept for the claim of that name."""
        folder.mkdir(exist_ok=True)
        node = {"key": "kubernetes.io/hostname", "operator": "In", "values": ["node"]}
        spec = {
            "capacity": {"storage": "1Gi"},
            "accessModes": ["ReadWriteOnce"],
            "local": {"path": str(folder)},
            "nodeAffinity": {"required": {"nodeSelectorTerms": [{"matchExpressions": [node]}]}},
            "claimRef": {"namespace": self.name, "name": claim},
        }
        self.create("PersistentVolume", {"name": f"{self.name}-{claim}"}, spec=spec)

    def claim(self, name, folder):
        self.volume(name, folder)
        spec = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}}
        self.create("PersistentVolumeClaim", {"name": name}, spec=spec)

    def remove(self):
        self.run("delete", "jobs,statefulsets", "--all", "--cascade=foreground")
