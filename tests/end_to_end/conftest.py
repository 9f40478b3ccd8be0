import os
import shutil
import subprocess
import sys
from contextlib import ExitStack

import pytest

from tests.support.lan import Lan


@pytest.fixture
def lan(tmp_path):
    if sys.platform != "linux" or os.geteuid() or not all(map(shutil.which, ["ip", "nft"])):
        pytest.skip("needs root on Linux, with iproute2 and nftables")
    if subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode:
        pytest.skip("this machine does not allow network namespaces")
    with ExitStack() as cleanup:
        yield Lan(tmp_path, cleanup)
