"""What the tests on Docker and on Kubernetes share."""

from pathlib import Path

import numpy as np

WINE = Path(__file__).parents[3] / "shared" / "data" / "wine" / "winequality-red.csv"

#: Run in a container: which of the secrets on standard input are in a file that it can read?
SEARCH = """
import json, os, sys
secrets, found = json.load(sys.stdin), set()
for folder, below, files in os.walk("/"):
    below[:] = [name for name in below if folder + name not in ("/proc", "/sys", "/dev")]
    for path in (os.path.join(folder, name) for name in files):
        try:
            if not path.endswith((".py", ".pyc", ".pyi")) and os.path.getsize(path) < 10000:
                text = open(path, errors="replace").read()
                found |= {name for name, secret in secrets.items() if secret in text}
        except OSError:
            pass
print(json.dumps(sorted(found)))
"""


def wine_fit():
    table = np.loadtxt(WINE, delimiter=";", skiprows=1)
    return np.linalg.lstsq(np.c_[np.ones(len(table)), table[:, :-1]], table[:, -1])[0]
