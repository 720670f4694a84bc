"""Signatures, shares, decoding and indexes, as docs/formats.md gives them. No I/O."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from hashlib import sha256
from io import BytesIO
from typing import NamedTuple

from blake3 import blake3
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from google.protobuf.message import DecodeError

from dmuss.v1.node_pb2 import Piece
from dmuss.v1.records_pb2 import KeyChange, KeyChanges, Listing, StripePart

VERSION = 1
# A share, and its layout, have a version for each hash.
BLAKE3_VERSION = 2
CHUNK_BYTES = 16_384
PAGE_HASHES = 128
SEAL = struct.Struct("<QI32s32s64sI8s")
VALUE, DELETED = 0, 1


class ReadError(Exception):
    """Something is missing, or is not what the master signed."""


def require(condition: object, problem: str) -> None:
    if not condition:
        raise ReadError(problem)


def require_version(version: int, newest: int = VERSION) -> None:
    require(1 <= version <= newest, f"format version {version} needs a newer reader")


def cut(data: bytes, size: int) -> list[bytes]:
    return [data[at : at + size] for at in range(0, len(data), size)]


def hash_each(version: int, data: bytes, size: int) -> list[bytes]:
    if version == BLAKE3_VERSION:
        return [blake3(piece).digest() for piece in cut(data, size)]
    return [sha256(piece).digest() for piece in cut(data, size)]


def has_signed(key: bytes, kind: str, body: bytes, signature: bytes) -> bool:
    try:
        message = f"dmuss/{kind}\0".encode() + body
        Ed25519PublicKey.from_public_bytes(key).verify(signature, message)
    except InvalidSignature:
        return False
    return True


@dataclass(frozen=True)
class Verifier:
    cluster: str
    # The master's public keys that are accepted, the newest last.
    keys: list[bytes]

    def follow(self, roster: bytes) -> None:
        """Learns how the key has changed from the body of a roster, which is not verified yet."""
        try:
            for signed in KeyChanges.FromString(roster).key_changes:
                if has_signed(self.keys[-1], "key change", signed.body, signed.signature):
                    change = KeyChange.FromString(signed.body)
                    require_version(change.format)
                    kept = [] if change.to == self.keys[-1] else self.keys
                    self.keys[:] = [*kept, change.to]
        except DecodeError:
            raise ReadError("its roster is damaged") from None

    def signed(self, kind: str, body: bytes, signature: bytes) -> bytes:
        is_signed = any(has_signed(key, kind, body, signature) for key in self.keys)
        require(is_signed, f"the master did not sign this {kind}")
        return body

    def chunks(self, node: str, listing: Listing, wanted: range, piece: Piece) -> bytes:
        """The data of a piece, once it is shown to be those chunks of that node's share."""
        require(len(piece.seal) == SEAL.size, "it cannot serve the share")
        length, _, layout_digest, root, signature, version, _ = SEAL.unpack(piece.seal)
        require_version(version, BLAKE3_VERSION)
        names = f"{self.cluster}\0{node}\0".encode()
        body = names + listing.id + struct.pack("<I", version) + piece.seal[:76]
        self.signed("share", body, signature)
        require(layout_digest == listing.layout_digest, "its share has another layout")

        hashes = hash_each(version, piece.data, CHUNK_BYTES)
        require(len(hashes) == len(wanted), "it sent the wrong number of chunks")
        proof, first, level_count = BytesIO(piece.proof), wanted.start, -(-length // CHUNK_BYTES)
        while True:
            start = first - first % PAGE_HASHES
            end = min(-(-(first + len(hashes)) // PAGE_HASHES) * PAGE_HASHES, level_count)
            pages = proof.read(32 * (end - start))
            require(pages[32 * (first - start) :].startswith(b"".join(hashes)), "a hash is wrong")
            hashes = hash_each(version, pages, 32 * PAGE_HASHES)
            if level_count <= PAGE_HASHES:
                require(hashes == [root], "the root is wrong")
                return piece.data
            first, level_count = first // PAGE_HASHES, -(-level_count // PAGE_HASHES)


@cache
def times(factor: int) -> bytes:
    """The product of `factor` with each element of GF(256), as a table for `bytes.translate`."""
    if factor < 2:
        return bytes(factor * x for x in range(256))
    doubled = (p << 1 ^ (0x11D if p & 0x80 else 0) for p in times(factor >> 1))
    return bytes(p ^ x * (factor & 1) for x, p in enumerate(doubled))


def add_multiple(row: bytes, factor: int, other: bytes) -> bytes:
    total = int.from_bytes(row) ^ int.from_bytes(other.translate(times(factor)))
    return total.to_bytes(len(row))


def decode(part: StripePart, columns: list[bytes | None], block_bytes: int) -> bytes:
    """One block of each of a part's rows, from that block of its columns; None is a missing one."""
    rows, parity = cut(part.decode, len(columns)), cut(part.parity, len(columns))
    for missing in (at for at, column in enumerate(columns) if column is None):
        if pivot := next((row for row in parity if row[missing]), None):
            pivot = pivot.translate(times(times(pivot[missing]).index(1)))
            rows = [add_multiple(row, row[missing], pivot) for row in rows]
            parity = [add_multiple(row, row[missing], pivot) for row in parity]
        require(not any(row[missing] for row in rows), "too few good nodes")
    blocks = []
    for row in rows:
        block = bytes(block_bytes)
        for factor, column in zip(row, columns, strict=True):
            if column is not None:
                block = add_multiple(block, factor, column)
        blocks.append(block)
    return b"".join(blocks)


def decipher(key: bytes, offset: int, data: bytes) -> bytes:
    counter, skip = divmod(offset, 16)
    stream = Cipher(algorithms.AES(key), modes.CTR(counter.to_bytes(16))).decryptor()
    return stream.update(bytes(skip) + data)[skip:]


class Entry(NamedTuple):
    kind: int
    turn: int
    version: int
    oldest: int
    time: int
    offset: int
    size: int


class Fields(BytesIO):
    def number(self, size: int) -> int:
        return int.from_bytes(self.read(size), "little")

    def text(self) -> bytes:
        return self.read(self.number(2))

    def entries(self, name: bytes) -> Iterator[Entry]:
        """Reads a page, and gives the entries of one name."""
        for _ in range(self.number(4)):
            own, entry = self.text(), Entry(*struct.unpack("<B6Q", self.read(49)))
            if own == name:
                yield entry
