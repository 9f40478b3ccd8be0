"""`subpert launch` on real processes."""

import json
import os
import pty
import re
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from deploy import generated
from deploy.main import _MODULES
from tests.support.commands import (
    ENDLESS,
    SUBPERT,
    Processes,
    is_running,
    launch,
    run,
    wait_until,
)


def test_twenty_processes_reach_the_pooled_mean():
    report = launch("average", "--peers", 20, "--seed", 1)
    _, tables = generated.generate("average", 20, np.random.default_rng([1, 1]))
    assert list(report["result"].values()) == pytest.approx(np.vstack(tables).mean(0), abs=1e-9)
    pids = {peer["pid"] for peer in report["peers"]}
    assert len(pids) == 20 and not any(map(is_running, pids))
    assert report["converged"] and report["bytes"] > report["messages"] > report["rounds"] > 20
    assert {name for edge in report["edges"] for name in edge} == {
        p["name"] for p in report["peers"]
    }


def test_tables_are_weighted_by_rows_and_matched_by_name(tmp_path):
    (tmp_path / "north.csv").write_text("age,pay,who\n30,1000,Ann\n40,NA,Bob\n50,4000,Cy\n")
    (tmp_path / "south.csv").write_text(" PAY ;Age\n2500,5;20\n")
    (tmp_path / "west.csv").write_text("pay,age,who\n")
    done = run("launch", "average", *tmp_path.iterdir(), "--topology", "ring", "--out", tmp_path)
    assert re.search(r"(?i)age +35 +4 +0", done.stdout) and "Privacy: noise" in done.stdout
    assert "north: text columns are left out: 'who'" in done.stderr
    result = json.loads((tmp_path / "result.json").read_text())["result"]
    assert {name.lower(): mean for name, mean in result.items()} == pytest.approx(
        {"age": 35, "pay": 7500.5 / 3}, rel=1e-10
    )


def test_arrays_are_averaged_elementwise_into_a_file(tmp_path):
    stack = np.random.default_rng(0).normal(size=(3, 400, 400))  # a frame holds less than one
    np.save(tmp_path / "stack.npy", stack)
    options = ["--peers", 3, "--topology", "ring", "--out", tmp_path / "out"]
    report = launch("average", tmp_path / "stack.npy", *options)
    assert "result" not in report
    np.testing.assert_allclose(np.load(report["result_file"]), stack.mean(axis=0), atol=1e-9)


def test_one_file_is_dealt_out_with_its_levels_and_gaps(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=41), "kind": rng.choice(["a b", "c"], 41)})
    frame.loc[3, "x"] = np.nan
    frame.to_csv(tmp_path / "all.csv", index=False)
    report = launch("describe", tmp_path / "all.csv", "--peers", 3, "--levels", "kind=a b,c")
    assert report["std"]["x"] == pytest.approx(frame.x.std(), rel=1e-9)
    assert report["level_counts"]["kind"] == frame.kind.value_counts().to_dict()


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (None, [], r"b\.csv"),
        ("", [], r"b\.csv is empty"),
        ("x,y\n1,2\n3,4\n5,oops\n7,8\n", [], r"b\.csv.* line 4.*'y'"),
        ("x,y\n1,2\ninf,4\n", [], r"b\.csv.* line 3.*'x'"),
        ("x,y\n1,2\n", ["--features", "z"], r"\.csv has no column 'z'"),
        ("x,z\n1,2\n", [], r"differ in columns: .*only b has 'z'"),
        ("x,y\n1,soon\n2,later\n", [], "'y' holds numbers at [ac] and text at another site"),
        ("x,y\n1,2\n", ["--out", ""], "the path is empty"),
        ("x,y\n1,2\n", ["--timeout", 1e9], "--timeout cannot be"),
        ("x,y\n1,2\n", ["--tap", "a:nobody"], "'nobody', which is not a peer"),
        ("x,y\n1,2\n", ["--peers", 5], "does not fit 3 files"),
    ],
)
def test_bad_input_gets_status_2_and_its_place(tmp_path, content, options, message):
    for name, text in {"a": "x,y\n1,2\n", "b": content, "c": "x,y\n3,4\n"}.items():
        if text is not None:
            (tmp_path / f"{name}.csv").write_text(text)
    done = run("launch", "average", "a.csv", "b.csv", "c.csv", *options, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert re.search(message, done.stderr), done.stderr


def test_arrays_of_different_shapes_are_refused(tmp_path):
    for name, shape in {"a": (2, 3), "b": (3, 2), "c": (2, 3)}.items():
        np.save(tmp_path / f"{name}.npy", np.ones(shape))
    done = run("launch", "average", *tmp_path.iterdir())
    assert done.returncode == 2 and "array shape" in done.stderr and "b has [3, 2]" in done.stderr


def test_one_peer_is_refused_and_two_are_warned():
    assert run("launch", "average", "--peers", 1).returncode == 2
    done = run("launch", "average", "--peers", 2)
    assert done.returncode == 0 and "tells each the other's input" in done.stderr


def test_reaching_max_rounds_gives_status_4_and_no_result(tmp_path):
    done = run("launch", "average", "--peers", 4, "--max-rounds", 5, "--json", "--out", tmp_path)
    assert (done.returncode, done.stdout) == (4, "")
    assert "--max-rounds" in done.stderr and not list(tmp_path.glob("result*"))


def test_an_earlier_result_is_never_overwritten(tmp_path):
    (tmp_path / "result.json").write_text("mine")
    done = run("launch", "average", "--peers", 3, "--out", tmp_path)
    assert done.returncode == 2 and (tmp_path / "result.json").read_text() == "mine"


def test_a_mistake_leaves_the_folder_fit_for_the_next_try(tmp_path):
    options = ["--peers", 3, "--tap", "all", "--optimizer", "tree", "--out", tmp_path]
    assert run("launch", "lstsq", *options, "--features", "nothing").returncode == 2
    report = launch("lstsq", *options, "--features", "x01", "--features", "x02")
    assert list(report["result"]) == ["x01", "x02"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_under_standard_output_is_a_clear_error():
    command = [*SUBPERT, "launch", "average", "--peers", "3", "--topology", "ring"]
    with Path("/dev/full").open("w") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, timeout=120)
    assert done.returncode == 2
    assert done.stderr.startswith("error: cannot use the output: No space left")


def test_launches_at_once_do_not_collide(tmp_path):
    with Processes(tmp_path) as launches:
        for name in "abc":
            launches.spawn(name, "launch", "average", "--peers", 4, "--seed", 1, "--json")
        reports = [json.loads(launches.finish(name).stdout) for name in "abc"]
    assert all(report["pooled_error"] < 1e-9 for report in reports)
    # One seed gives one graph and one set of data, but never the same noise.
    assert reports[0]["edges"] == reports[1]["edges"]
    assert reports[0]["pooled_result"] == reports[1]["pooled_result"]
    assert reports[0]["result"] != reports[1]["result"]


@pytest.mark.skipif(not Path("/proc/self/task").is_dir(), reason="needs Linux's /proc")
@pytest.mark.parametrize(
    ("whom", "stop", "status", "message"),
    [
        ("group", signal.SIGINT, 130, "interrupted"),
        ("group", signal.SIGHUP, 130, "interrupted"),
        ("launcher", signal.SIGTERM, 130, "interrupted"),
        ("launcher", signal.SIGKILL, -9, ""),
        ("peer", signal.SIGKILL, 3, "lost peer-2"),
        ("peer", signal.SIGSTOP, 3, "lost peer-2"),
    ],
)
def test_nothing_is_left_behind(tmp_path, whom, stop, status, message):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    options = ["--peers", 4, "--topology", "ring", "--tap", "peer-3:peer-4", "--timeout", 6]
    with Processes(tmp_path) as processes:
        launcher = processes.spawn(
            "launcher",
            *("launch", "average", *options, *ENDLESS),
            env=os.environ | {"TMPDIR": str(scratch)},
            start_new_session=True,
        )
        wait_until(
            lambda: any(path.stat().st_size > 500_000 for path in scratch.rglob("*.capture")),
            "the job to be under way",
        )
        listed = Path(f"/proc/{launcher.pid}/task/{launcher.pid}/children").read_text()
        children = [int(pid) for pid in listed.split()]
        os.kill({"group": -launcher.pid, "launcher": launcher.pid, "peer": children[1]}[whom], stop)
        done = processes.finish("launcher")
    assert (done.returncode, done.stdout, len(children)) == (status, "", 5)
    assert message in done.stderr
    wait_until(lambda: not any(map(is_running, children)), "the children to end")
    assert not list(scratch.rglob("*.key"))


def test_progress_is_live_on_a_terminal_and_absent_from_a_pipe():
    command = ["launch", "average", "--peers", "5", "--topology", "ring", "--penalty", "0.2"]
    assert run(*command).stderr == ""
    screen, terminal = pty.openpty()
    shown = b""
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen([*SUBPERT, *command], stdout=terminal, stderr=terminal, env=environment):
        os.close(terminal)
        with suppress(OSError):
            while data := os.read(screen, 4096):
                shown += data
    os.close(screen)
    assert re.search(rb"5/5 peers up .*round \d+, disagreement \d", shown)


def test_every_command_has_an_example_in_its_help():
    from click.testing import CliRunner

    from deploy.main import subpert

    for name in _MODULES:
        text = CliRunner().invoke(subpert, [name, "--help"]).output
        assert re.search(rf"(?s)Examples?:.*subpert {name}\b", text), name
