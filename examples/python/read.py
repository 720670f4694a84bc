"""Prints one secret. Usage: python read.py IDENTITY_FOLDER NAME [VERSION]"""

import argparse
import sys
import tomllib
import unicodedata
from collections.abc import Iterator
from hashlib import sha256
from pathlib import Path

import grpc

import formats
from dmuss.v1 import node_pb2, node_pb2_grpc
from dmuss.v1 import records_pb2 as records
from formats import CHUNK_BYTES, Entry, Fields, ReadError, require

CALL_SECONDS = 8
CALL_CHUNKS = 128


def order(record: records.Commit | records.Roster) -> tuple[int, int]:
    return record.stamp.epoch, record.stamp.sequence


def allows(outage: records.Outage, nodes: set[str]) -> bool:
    """Whether all these nodes may be down together: they are few, or lie in few sites."""
    sites = [site for site in outage.sites if not nodes.isdisjoint(site.nodes)]
    in_sites = {node for site in sites for node in site.nodes}
    return len(nodes) <= outage.down_nodes or (
        len(sites) <= outage.down_sites and nodes <= in_sites
    )


class Cluster:
    """A user's nodes, and the newest commit that they hold."""

    def __init__(self, folder: Path) -> None:
        config = tomllib.loads((folder / "config.toml").read_text())
        formats.require_version(config["format"])
        require(config["role"] == "user", f"{folder} is not a user's identity folder")
        self.user: str = config["name"]
        self.verifier = formats.Verifier(config["cluster"], [bytes.fromhex(config["master_key"])])
        files = (folder / name for name in ("ca.pem", "key.pem", "cert.pem"))
        self.credentials = grpc.ssl_channel_credentials(*(file.read_bytes() for file in files))
        self.commit, self.roster = records.Commit(), records.Roster()

        # A round is repeated only for a newer roster, and only the master can sign one.
        asked: dict[str, str] = {}
        granted: dict[str, str] = config["nodes"]
        while granted != asked:
            asked = granted
            addresses = asked | config.get("routes", {})
            self.nodes = {name: self.connect(name, addresses[name]) for name in asked}
            self.ask_heads()
            granted = self.access_set()
        silent = asked.keys() - self.nodes.keys()
        outages = self.roster.outages or [records.Outage(down_nodes=self.roster.down_nodes)]
        require(all(allows(outage, silent) for outage in outages), "too few good nodes")

    def connect(self, name: str, address: str) -> node_pb2_grpc.NodeStub:
        options = [
            ("grpc.ssl_target_name_override", f"{name}.node.dmuss"),
            ("grpc.max_receive_message_length", 16 << 20),
            ("grpc.enable_http_proxy", 0),
        ]
        return node_pb2_grpc.NodeStub(grpc.secure_channel(address, self.credentials, options))

    def drop(self, name: str, error: Exception) -> None:
        cause = error.details() if isinstance(error, grpc.RpcError) else error
        print(f"warning: node {name}: {cause}", file=sys.stderr)
        del self.nodes[name]

    def ask_heads(self) -> None:
        for name, node in list(self.nodes.items()):
            try:
                head = node.Head(node_pb2.HeadRequest(), timeout=CALL_SECONDS)
                self.verifier.follow(head.roster.body)
                self.keep_newer(self.roster, "roster", head.roster)
                # A node that the user no longer reads gives the roster alone.
                if head.HasField("commit"):
                    self.keep_newer(self.commit, "commit", head.commit)
            except (grpc.RpcError, ReadError) as error:
                self.drop(name, error)

    def keep_newer(
        self, kept: records.Commit | records.Roster, kind: str, signed: records.Signed
    ) -> None:
        record = kept.FromString(self.verifier.signed(kind, signed.body, signed.signature))
        formats.require_version(record.format)
        require(record.cluster == self.verifier.cluster, f"its {kind} is another cluster's")
        if order(record) > order(kept):
            kept.ParseFromString(signed.body)

    def access_set(self) -> dict[str, str]:
        require(self.roster.users, "no node answers")
        for grant in self.roster.users:
            if grant.user == self.user:
                require(not grant.moving, "the secrets are moving to other nodes; try again")
                return {n.name: n.address for n in self.roster.nodes if n.name in grant.nodes}
        raise ReadError(f"{self.user} is no longer a user of this cluster")

    def layout(self, listing: records.Listing) -> records.Layout:
        request = node_pb2.ReadLayoutRequest(placement=listing.id)
        for node in self.nodes.values():
            try:
                encoded = node.ReadLayout(request, timeout=CALL_SECONDS).layout
            except grpc.RpcError:
                # Not every node has a share of every placement.
                continue
            if sha256(encoded).digest() == listing.layout_digest:
                layout = records.Layout.FromString(encoded)
                formats.require_version(layout.format, formats.BLAKE3_VERSION)
                return layout
        raise ReadError(f"no node has the layout of placement {listing.id.hex()}")

    def share(self, name: str, listing: records.Listing, offset: int, size: int) -> bytes | None:
        """Verified bytes of a node's share data, or None if the node cannot give them."""
        if name not in self.nodes:
            return None
        chunks, data = range(offset // CHUNK_BYTES, -(-(offset + size) // CHUNK_BYTES)), b""
        try:
            for at in range(0, len(chunks), CALL_CHUNKS):
                wanted = chunks[at : at + CALL_CHUNKS]
                request = node_pb2.ReadRequest()
                request.ranges.add(
                    placement=listing.id, first_chunk=wanted.start, chunk_count=len(wanted)
                )
                pieces = self.nodes[name].Read(request, timeout=CALL_SECONDS).pieces
                require(len(pieces) == 1, "it sent the wrong number of pieces")
                data += self.verifier.chunks(name, listing, wanted, pieces[0])
        except (grpc.RpcError, ReadError) as error:
            self.drop(name, error)
            return None
        return data[offset % CHUNK_BYTES :][:size]


class Placement:
    """The user's index and payload in one placement."""

    def __init__(self, cluster: Cluster, listing: records.Listing) -> None:
        self.cluster, self.listing, self.layout = cluster, listing, cluster.layout(listing)
        self.user = [tenant.name for tenant in self.layout.users].index(cluster.user)
        tenant = self.layout.users[self.user]
        root_at = tenant.index_bytes - tenant.root_bytes
        root = Fields(self.section(records.SECTION_INDEX, root_at, tenant.root_bytes))
        formats.require_version(root.number(4))
        self.key = root.read(32)
        self.pages = [(root.text(), root.number(4)) for _ in range(root.number(4))]
        self.own_page = root.read()

    def entries(self, name: bytes) -> Iterator[Entry]:
        page = self.own_page
        if sizes := [size for first, size in self.pages if first <= name]:
            page = self.section(records.SECTION_INDEX, sum(sizes[:-1]), sizes[-1])
        return Fields(page).entries(name)

    def value(self, entry: Entry) -> bytes:
        data = self.section(records.SECTION_PAYLOAD, entry.offset, entry.size)
        return formats.decipher(self.key, entry.offset, data) if self.layout.enciphered else data

    def section(self, kind: int, offset: int, size: int) -> bytes:
        found, position = [], 0
        for number, stripe in enumerate(self.layout.stripes):
            for part in (p for p in stripe.parts if p.user == self.user and stripe.section == kind):
                for start in range(0, stripe.width, stripe.block):
                    block_bytes = min(stripe.block, stripe.width - start)
                    end = position + block_bytes * len(part.decode) // len(part.columns)
                    if position < offset + size and offset < end:
                        columns = [self.block(number, c, start, block_bytes) for c in part.columns]
                        rows = formats.decode(part, columns, block_bytes)
                        found.append(rows[max(offset - position, 0) : offset + size - position])
                    position = end
        return b"".join(found)

    def block(self, number: int, column: int, start: int, block_bytes: int) -> bytes | None:
        """The block that begins `start` bytes into one column of a stripe."""
        columns = list(self.layout.stripes[number].columns)
        node = columns[column]
        earlier = sum(s.width * list(s.columns).count(node) for s in self.layout.stripes[:number])
        offset = earlier + start * columns.count(node) + block_bytes * columns[:column].count(node)
        return self.cluster.share(self.layout.nodes[node], self.listing, offset, block_bytes)


def read(folder: Path, name: str, version: int | None = None) -> bytes:
    cluster = Cluster(folder)
    while True:
        try:
            return read_commit(cluster, name, version)
        except ReadError:
            # A rewrite may have replaced the shares.
            seen, cluster = order(cluster.commit), Cluster(folder)
            if order(cluster.commit) <= seen:
                raise


def read_commit(cluster: Cluster, name: str, version: int | None) -> bytes:
    key = unicodedata.normalize("NFC", name).encode()
    placements = (
        Placement(cluster, p) for p in cluster.commit.placements if cluster.user in p.users
    )
    found = [(entry, placement) for placement in placements for entry in placement.entries(key)]
    state = max((entry for entry, _ in found), key=lambda entry: entry.turn, default=None)
    if state is None or state.kind == formats.DELETED:
        raise ReadError(f"there is no secret {name}")
    version = state.version if version is None else version
    for entry, placement in found:
        if entry.kind == formats.VALUE and entry.version == version >= state.oldest:
            return placement.value(entry)
    raise ReadError(f"version {version} of {name} is not kept")


def main() -> None:
    parser = argparse.ArgumentParser(description="Print one secret of a dmuss cluster.")
    parser.add_argument("identity", type=Path, help="a user's identity folder")
    parser.add_argument("name")
    parser.add_argument("version", type=int, nargs="?")
    arguments = parser.parse_args()
    try:
        sys.stdout.buffer.write(read(arguments.identity, arguments.name, arguments.version))
    except (OSError, ReadError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
