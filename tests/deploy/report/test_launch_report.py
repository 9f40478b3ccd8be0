"""What a real `subpert launch` does after its peers have finished."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest

SCRIPT = "<script>alert(1)</script>"
#: Each site's file name, and the one value that it holds.
SITES = {"<img src=x onerror=alert(2)>": 731.25, "b&b": 194.75, "c": 468.125}


def launch(folder, *arguments, before="pass", python=()):
    program = f"{before}\nfrom deploy.main import main\nmain()"
    command = [sys.executable, *python, "-c", program, "launch", "average", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)


@pytest.fixture
def files(tmp_path):
    for name, value in SITES.items():
        (tmp_path / f"{name}.csv").write_text(f"{SCRIPT},other\n{value},1\n")
    return [f"{name}.csv" for name in SITES]


def holds(text, value):
    numbers = np.array(re.findall(r"\d+\.\d+", text), dtype=float)
    return bool(np.any(np.abs(numbers - value) < 0.06))


def test_a_report_of_exposed_sites_shows_their_names_and_not_their_values(tmp_path, files, browser):
    run = launch(tmp_path, *files, "--noise-variance=0", "--tap=all", "--out=run", "--json")
    document, report = json.loads(run.stdout), tmp_path / "run" / "report.html"
    assert document["report_file"] == str(report)
    seen = browser.visit(report)
    assert (seen.console, seen.requests, seen.dialogs) == ([], [], [])
    assert all(name in seen.text for name in (SCRIPT, *SITES))
    assert "3 exposed" in seen.text
    assert holds(seen.text, np.mean(list(SITES.values())))
    for value in SITES.values():
        assert holds(json.dumps(document["audit"]), value)
        assert not holds(report.read_text(encoding="utf-8"), value)
        assert not holds((tmp_path / "run" / "result.json").read_text(), value)


def test_the_audit_follows_the_result_and_leaves_no_file_without_out(tmp_path):
    run = launch(tmp_path, "--peers=3", "--topology=ring", "--corrupt=peer-2")
    assert re.search(r"x01.*peer-1 +protected.*peer-2 +corrupt", run.stdout, re.DOTALL)
    assert (run.returncode, run.stderr, list(tmp_path.iterdir())) == (0, "", [])


def test_a_report_with_no_tap_loads_nothing_heavy_and_says_how_to_get_one(tmp_path):
    run = launch(tmp_path, "--peers=3", "--out=run", python=["-X", "importtime"])
    loaded = set(re.findall(r"\| +([\w.]+)$", run.stderr, re.MULTILINE))
    assert "jinja2" in loaded
    assert not loaded & {"matplotlib", "scipy", "networkx", "PIL", "deploy.audit.run"}
    assert f"Report: {tmp_path / 'run' / 'report.html'}" in run.stdout
    assert "--tap all" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")


def test_an_old_report_is_refused_before_the_job_runs(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    run = launch(tmp_path, "--peers=3", "--out=.")
    assert (run.returncode, run.stdout) == (2, "")
    assert "report.html already exists" in run.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_the_result_survives_a_failed_audit_and_report(tmp_path):
    broken = "import sys; sys.modules['jinja2'] = sys.modules['deploy.audit.run'] = None"
    run = launch(tmp_path, "--peers=3", "--tap=all", "--out=run", "--json", before=broken)
    document = json.loads(run.stdout)
    assert run.returncode == 0
    assert document == json.loads((tmp_path / "run" / "result.json").read_text())
    assert document["pooled_error"] < 1e-9
    assert "the audit failed" in run.stderr
    assert "the report failed" in run.stderr
