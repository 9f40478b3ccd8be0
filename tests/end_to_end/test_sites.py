"""Peers started by hand, as people on a LAN start them."""

import json
import socket
import subprocess
import sys

import pytest

from coordinator_free.graphs import topologies
from peer.identity.keys import make_key
from peer.identity.roster import Roster
from tests.support.commands import Processes, Sites, run, wait_until
from tests.support.networks import reserved_port


def has_ipv6():
    try:
        return bool(reserved_port("::1"))
    except OSError:
        return False


def test_three_sites_with_their_own_folders_start_seconds_apart(tmp_path):
    addresses = {
        "a": reserved_port(),
        "b": f"localhost:{reserved_port().port}",
        "c": reserved_port("::1" if has_ipv6() else "127.0.0.1"),
    }
    for pay, (name, address) in enumerate(addresses.items(), start=1):
        assert run("keygen", name, "--address", address, "--out", tmp_path / name).returncode == 0
        (tmp_path / name / "pay.csv").write_text("pay\n" + f"{1000 * pay}\n" * pay)
    assert run("network", *tmp_path.glob("*/*.card"), cwd=tmp_path).returncode == 0

    with Processes(tmp_path) as sites:
        for name in "bac":
            files = ["pay.csv", "--network", "../network.toml", "--key", f"{name}.key"]
            sites.spawn(name, "peer", "average", *files, "--json", cwd=tmp_path / name)
            if name != "c":
                wait_until(lambda n=name: "waiting for" in sites.stderr(n), "a notice")
        assert "waiting for a and c" in sites.stderr("b")
        first, *others = [json.loads(sites.finish(name).stdout)["result"] for name in "abc"]
    assert first == pytest.approx({"pay": 14000 / 6}, rel=1e-10)
    assert others == [first, first]


def test_a_wrong_key_is_refused_and_the_right_one_still_works(tmp_path):
    with Sites(tmp_path, topologies.complete("abc")) as sites:
        other = tmp_path / "other"
        card = make_key("b", sites.address("b"), other)
        files = ["b.npy", "--key", other / "b.key", "--network"]
        done = run("peer", "average", *files, "network.toml", cwd=tmp_path)
        assert (
            done.returncode == 2 and "wrong key" in done.stderr and card.fingerprint in done.stderr
        )

        cards = [card if old.name == "b" else old for old in sites.roster.cards]
        Roster.of(cards, sites.roster.graph.named_edges).write(other / "network.toml")
        sites.start("a")
        sites.start("c")
        wait_until(lambda: all("waiting" in sites.stderr(name) for name in "ac"), "a and c")
        done = run("peer", "average", *files, other / "network.toml", "--timeout", 4, cwd=tmp_path)
        assert (done.returncode, done.stdout) == (3, "")
        assert "c refused this site's key" in done.stderr
        for name in "ac":
            assert "b presented a different key" in sites.stderr(name)
            assert f"got {card.fingerprint}" in sites.stderr(name)
        sites.start("b")
        sites.assert_all_right()


def test_all_name_a_difference_in_the_job_even_one_that_starts_late(tmp_path):
    with Sites(tmp_path, topologies.listed("abcd", ["ab", "bc", "cd"])) as sites:
        sites.start("a", "--leak-bits", "1e-3")
        sites.start("b")
        sites.start("c")
        wait_until(lambda: "waiting for" in sites.stderr("c"), "c to wait")
        sites.start("d")
        for name in "abcd":
            done = sites.finish(name)
            assert (done.returncode, done.stdout) == (2, "")
            assert "differ in --leak-bits" in done.stderr and "a has 0.001" in done.stderr


def test_sites_that_share_an_out_folder_all_keep_their_result(tmp_path):
    with Sites(tmp_path, topologies.ring("abc")) as sites:
        sites.start_all("--out", "kept")
        files = {json.loads(sites.finish(name).stdout)["result_file"] for name in "abc"}
    assert len(files) == 3 and files == set(map(str, tmp_path.glob("kept/**/result.npy")))


def test_a_taken_port_is_named(tmp_path):
    with Sites(tmp_path, topologies.ring("abc")) as sites, socket.create_server(sites.address("a")):
        sites.start("a")
        done = sites.finish("a")
    assert done.returncode == 3
    assert f"port {sites.address('a').port} is already in use" in done.stderr


def test_nobody_waits_for_ever_for_a_site_that_never_starts(tmp_path):
    with Sites(tmp_path, topologies.ring("abc")) as sites:
        sites.start("a", "--timeout", 1)
        done = sites.finish("a")
    assert done.returncode == 3 and "could not reach b and c within 1 s" in done.stderr


def test_check_tries_keys_without_disturbing_a_waiting_peer(tmp_path):
    with Sites(tmp_path, topologies.listed("abc", ["ab", "bc"])) as sites:
        done = run("check", "network.toml", "--key", "b.key", "--timeout", 1, cwd=tmp_path)
        assert done.returncode == 3 and "no answer from a and c" in done.stderr
        assert "Peers that alone cut the graph: b." in done.stdout
        assert "Links that alone cut the graph: a:b and b:c." in done.stdout
        assert "could expose a (by b) and c (by b)" in done.stderr

        sites.start("a")
        sites.spawn("checker", "check", "network.toml", "--key", "c.key", "--timeout", 60)
        done = run("check", "network.toml", "--key", "b.key", "--timeout", 60, cwd=tmp_path)
        assert done.returncode == 0 and done.stdout.count("answers with the right key") == 2
        assert sites.finish("checker").returncode == 0
        sites.start("b")
        sites.start("c")
        sites.assert_all_right()


def test_a_peer_binds_one_address_and_is_reached_through_a_tap_at_another(tmp_path):
    with Sites(tmp_path, topologies.ring("ab")) as sites:
        inner = reserved_port()
        relay = ["--listen", sites.address("b"), "--forward", inner, "--out", "seen", "--once"]
        sites.spawn("tap", "tap", *relay)
        sites.start_all(b=["--listen", inner])
        sites.assert_all_right()
        assert sites.finish("tap").returncode == 0
    assert next((tmp_path / "seen").rglob("*.capture")).stat().st_size > 2000


def test_network_never_replaces_a_file_that_is_not_a_network(tmp_path):
    Sites(tmp_path, topologies.ring("abc"))
    cards, key = sorted(tmp_path.glob("*.card")), (tmp_path / "a.key").read_bytes()
    assert "--force" in run("network", *cards, cwd=tmp_path).stderr
    assert run("network", *cards, "--out", "a.key", "--force", cwd=tmp_path).returncode == 2
    assert (tmp_path / "a.key").read_bytes() == key


def test_a_peer_with_a_small_csv_imports_nothing_heavy(tmp_path):
    with Sites(tmp_path, topologies.ring("ab")) as sites:
        (tmp_path / "data.csv").write_text("x\n1\n2\n")
        sites.start("b", file="data.csv")
        files = ["data.csv", "--network", "network.toml", "--key", "a.key"]
        command = [sys.executable, "-X", "importtime", "-m", "subpert", "peer", "average", *files]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "zmq" in loaded
    heavy = {"matplotlib", "PIL", "openpyxl", "pyarrow", "pandas", "scipy", "networkx", "jinja2"}
    assert loaded & heavy == set()
