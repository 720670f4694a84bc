"""The reader against real clusters of the binary that DMUSS_BINARY names."""

import os
import random
import re
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import pytest

from dmuss.v1 import node_pb2
from formats import ReadError
from read import Cluster, Placement, read

HERE = Path(__file__).parent
DMUSS = os.environ["DMUSS_BINARY"]
USERS = ["alice", "bob", "carol", "dave"]
RANDOM = random.Random(1)
# Enough for a tree of two levels, an index of several pages, and values at odd offsets.
FILES = {
    "alice/large": RANDOM.randbytes(5_000_001),
    "alice/empty": b"",
    "alice/caf\u00e9": b"composed",
    **{f"{user}/key": RANDOM.randbytes(70_001) for user in USERS},
    **{f"bob/many/{n:04}": str(n).encode() for n in range(2000)},
}


class Running:
    def __init__(self, folder: Path, privacy: str, stack: ExitStack, users: str = "") -> None:
        def reserve(_: re.Match[str]) -> str:
            # Bound but not listening: nobody else gets the port, and the daemon can still use it.
            held = stack.enter_context(socket.socket())
            held.bind(("127.0.0.1", 0))
            held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            return f"127.0.0.1:{held.getsockname()[1]}"

        self.folder, self.privacy, self.stack = folder, privacy, stack
        topology = (HERE / "../../topologies/resilient.toml").read_text()
        if privacy == "pairwise":
            topology = topology.replace("blake3", "sha256")
        if users:
            topology = topology.split("[users]")[0] + "[users]" + users
        topology = re.sub(r"127\.0\.0\.1:\d+", reserve, topology.replace("perfect", privacy))
        (folder / "topology.toml").write_text(topology)
        self.admin("init", "topology.toml", ".")
        self.nodes = {f"n{n}": self.start("node", f"nodes/n{n}") for n in range(1, 9)}
        self.start("master", "master")
        self.admin("status", "--wait", "60")

    def start(self, *arguments: str) -> subprocess.Popen[bytes]:
        daemon = self.stack.enter_context(subprocess.Popen([DMUSS, *arguments], cwd=self.folder))
        self.stack.callback(daemon.kill)
        return daemon

    def admin(self, *arguments: str, value: bytes = b"") -> None:
        command = [DMUSS, "-i", "admin", *arguments]
        subprocess.run(command, cwd=self.folder, input=value, check=True, timeout=120)

    def user(self, name: str) -> Path:
        return self.folder / "users" / name


@pytest.fixture(scope="module", params=["perfect", "pairwise", "cipher"])
def cluster(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Running]:
    with ExitStack() as stack:
        running = Running(tmp_path_factory.mktemp("cluster"), request.param, stack)
        for name, value in FILES.items():
            path = running.folder / "tree" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(value)
        running.admin("put", "--tree", "tree")
        running.admin("status", "--wait", "60")
        yield running


def test_reads_jointly_coded_secrets(cluster: Running) -> None:
    view = Cluster(cluster.user("bob"))
    own = [Placement(view, listing) for listing in view.commit.placements if "bob" in listing.users]
    assert {placement.layout.enciphered for placement in own} == {cluster.privacy != "perfect"}
    assert any(len(placement.pages) > 1 for placement in own)
    for path, value in FILES.items():
        user, name = path.split("/", 1)
        if not name.startswith("many/") or name[-4:] in ("0000", "1000", "1999"):
            assert read(cluster.user(user), name) == value, path
    assert read(cluster.user("alice"), "cafe\u0301") == b"composed"


def test_the_command_prints_the_value_or_fails(cluster: Running) -> None:
    command = [sys.executable, str(HERE / "read.py"), str(cluster.user("carol"))]
    assert subprocess.check_output([*command, "key"]) == FILES["carol/key"]
    refused = subprocess.run([*command, "large"], capture_output=True, check=False)
    assert (refused.returncode, refused.stdout) == (1, b"")
    assert b"there is no secret large" in refused.stderr


@pytest.mark.parametrize(("field", "at"), [("data", 9), ("proof", -1), ("seal", 50), ("seal", 80)])
def test_refuses_a_changed_piece(cluster: Running, field: str, at: int) -> None:
    view = Cluster(cluster.user("alice"))
    listing = next(listing for listing in view.commit.placements if "n8" in listing.nodes)
    request = node_pb2.ReadRequest()
    request.ranges.add(placement=listing.id, first_chunk=0, chunk_count=1)
    piece = view.nodes["n8"].Read(request).pieces[0]
    assert view.verifier.chunks("n8", listing, range(1), piece) == piece.data
    with pytest.raises(ReadError):
        view.verifier.chunks("n1", listing, range(1), piece)
    changed = bytearray(getattr(piece, field))
    changed[at] ^= 1
    setattr(piece, field, bytes(changed))
    with pytest.raises(ReadError):
        view.verifier.chunks("n8", listing, range(1), piece)


def test_reads_around_one_stopped_node_but_not_two(cluster: Running) -> None:
    def stop(node: str) -> None:
        cluster.nodes[node].kill()
        cluster.nodes[node].wait()

    try:
        stop("n7")
        for user in USERS:
            assert read(cluster.user(user), "key") == FILES[f"{user}/key"]
        stop("n1")
        with pytest.raises(ReadError, match="too few good nodes"):
            read(cluster.user("alice"), "key")
    finally:
        for node in ("n1", "n7"):
            stop(node)
            cluster.nodes[node] = cluster.start("node", f"nodes/{node}")
        cluster.admin("status", "--wait", "60")


def test_follows_versions_and_deletes(cluster: Running) -> None:
    dave = cluster.user("dave")
    cluster.admin("put", "dave/token", value=b"first")
    cluster.admin("put", "dave/token", value=b"second")
    assert (read(dave, "token"), read(dave, "token", 1)) == (b"second", b"first")
    with pytest.raises(ReadError, match="not kept"):
        read(dave, "token", 3)
    cluster.admin("rm", "dave/token")
    with pytest.raises(ReadError, match="no secret"):
        read(dave, "token")
    cluster.admin("undelete", "dave/token")
    assert read(dave, "token") == b"second"


def test_reads_the_newest_around_a_site(tmp_path: Path) -> None:
    users = """
        alice = ["n1", "n2", "n3", "n4", "n5", "n6"]
        [sites]
        paris = ["n1", "n2"]
        oslo = ["n3", "n4"]
        milan = ["n5", "n6", "n7", "n8"]
    """
    with ExitStack() as stack:
        running = Running(tmp_path, "perfect", stack, users)

        def stop(*nodes: str) -> None:
            for node in nodes:
                running.nodes[node].kill()
                running.nodes[node].wait()

        running.admin("put", "alice/key", value=b"old")
        stop("n1", "n2")
        running.admin("put", "alice/key", value=b"new")
        assert read(running.user("alice"), "key") == b"new"
        stop("n3")
        with pytest.raises(ReadError, match="too few good nodes"):
            Cluster(running.user("alice"))


def test_follows_a_new_signing_key(tmp_path: Path) -> None:
    with ExitStack() as stack:
        running = Running(tmp_path, "perfect", stack)
        config = running.user("alice") / "config.toml"
        first = config.read_text()
        running.admin("put", "alice/key", value=b"v")
        running.admin("rotate-key")
        config.write_text(first)
        (key,) = Cluster(running.user("alice")).verifier.keys
        assert key.hex() not in first
        assert read(running.user("alice"), "key") == b"v"
