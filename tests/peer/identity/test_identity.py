import stat

import pytest

from coordinator_free.errors import InputError
from coordinator_free.graphs import topologies
from peer.identity.address import Address
from peer.identity.keys import Card, Key, make_key
from peer.identity.roster import Roster, read_edges
from peer.link.tls import Credentials
from tests.support.networks import make_network

HERE = Address("127.0.0.1", 1)


def test_a_secret_key_is_private_and_never_overwritten(tmp_path):
    card = make_key("a", HERE, tmp_path)
    before = (tmp_path / "a.key").read_bytes()
    assert stat.S_IMODE((tmp_path / "a.key").stat().st_mode) == 0o600
    assert b"PRIVATE" in before and b"PRIVATE" not in (tmp_path / "a.card").read_bytes()
    with pytest.raises(InputError, match=r"a\.key already exists"):
        make_key("a", HERE, tmp_path)
    assert (tmp_path / "a.key").read_bytes() == before
    assert Card.read(tmp_path / "a.card") == card


@pytest.mark.parametrize("name", ["", "../a", "a:b", ".", "a\x1b", "a" * 61])
def test_a_name_that_cannot_be_a_file_is_refused(tmp_path, name):
    with pytest.raises(InputError, match="cannot be a peer's name"):
        make_key(name, HERE, tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_cards_with_no_address_and_the_relay_are_kept_in_the_network_file(tmp_path):
    cards = [make_key(name, None, tmp_path) for name in "ab"]
    assert Card.read(tmp_path / "a.card") == cards[0]
    Roster.of(cards, ["ab"], Address("relay.lan", 443)).write(tmp_path / "network.toml")
    read = Roster.read(tmp_path / "network.toml")
    assert (list(read.cards), str(read.relay)) == (cards, "relay.lan:443")
    assert read.digest == Roster.of(cards, ["ab"]).digest


@pytest.mark.parametrize("text", ["host.lan:7000", "127.0.0.1:1", "[::1]:65535"])
def test_host_names_ipv4_and_ipv6_are_addresses(text):
    assert str(Address.parse_advertised(text)) == text


@pytest.mark.parametrize("text", ["host", "host:0", "h:70000", "::1:7", "1.2.3:4", "a..b:1", "0:1"])
def test_a_malformed_address_is_refused(text):
    with pytest.raises(InputError, match="not an address"):
        Address.parse(text)


@pytest.mark.parametrize("text", ["0.0.0.0:7000", "[::]:7000", "*:7000"])
def test_a_wildcard_can_be_bound_but_not_advertised(text):
    assert Address.parse(text).port == 7000
    with pytest.raises(InputError, match="wildcard"):
        Address.parse_advertised(text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_network_file_opens_after_a_trip_through_windows(tmp_path, encoding):
    roster, keys = make_network(tmp_path, topologies.ring(['St "Mary"', "Zürich 🏥", "a"]))
    path = tmp_path / "network.toml"
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    read = Roster.read(path)
    assert (read.cards, read.digest) == (roster.cards, roster.digest)
    assert [read.index_of_key(key) for key in keys] == [0, 1, 2]


def test_the_order_of_cards_does_not_change_who_is_who(tmp_path):
    roster, _ = make_network(tmp_path, topologies.ring("abc"))
    assert Roster.of(roster.cards[::-1], ["cb", "ba", "ac"]).digest == roster.digest


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "format version 2"),
        ("subpert-network", "subpert-key", "is a subpert-key file"),
        ('["a", "b"]', '["a"]', "has the edge"),
        ('name = "b"', 'name = "a"', "same name"),
        ("-----\nMII", "-----\nMIIAAAA", "certificate .* is damaged"),
        ("edges = [", "edges = ", "not a valid network file"),
    ],
)
def test_a_damaged_network_file_is_refused_by_name(tmp_path, old, new, message):
    make_network(tmp_path, topologies.ring("abc"))
    path = tmp_path / "network.toml"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message) as caught:
        Roster.read(path)
    assert "network.toml" in str(caught.value)


def test_a_damaged_secret_is_refused(tmp_path):
    make_key("a", HERE, tmp_path)
    path = tmp_path / "a.key"
    path.write_text(path.read_text().replace("PRIVATE KEY-----\nM", "PRIVATE KEY-----\n"))
    with pytest.raises(InputError, match="cannot use the secret key"):
        Credentials(Key.read(path))


def test_edge_lists_take_the_usual_separators(tmp_path):
    path = tmp_path / "edges"
    path.write_text('# sites\na b\n\nb,c\r\nc:d\nd\t"St Mary" # far\n')
    assert read_edges(path) == [["a", "b"], ["b", "c"], ["c", "d"], ["d", "St Mary"]]
    path.write_text("a b\na b c\n")
    with pytest.raises(InputError, match="line 2"):
        read_edges(path)
