"""That the benchmark of reading checks what it reads."""

import sys

import pytest

from coordinator_free.errors import JobError
from deploy.bench import reading

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmark needs Linux")


def test_a_pass_is_timed_only_if_it_gives_the_means_that_were_written(tmp_path):
    for write in (reading._write_csv, reading._write_workbook):
        means = write(tmp_path / "site", 50)
        assert reading._race(tmp_path / "site", means, lambda: None, 1)[0] == "read"
        with pytest.raises(JobError, match="differ"):
            reading._race(tmp_path / "site", means + 1e-6, lambda: None, 1)
