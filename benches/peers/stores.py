"""The stores that are compared. Each starts a cluster on loopback that survives one node."""

import re
import secrets
import socket
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

Command = list[str | Path]
CURL: Command = ["curl", "--silent", "--show-error", "--fail", "--noproxy", "*"]
RESILIENT = Path(__file__).parent / "../../topologies/resilient.toml"


def output(command: Command) -> str:
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, check=False)
    if done.returncode:
        raise RuntimeError(f"{command} failed: {done.stderr}")
    return done.stdout


def eventually(attempt: Callable[[], object]) -> None:
    """Repeats it for a minute, until it raises no error."""
    deadline = time.monotonic() + 60
    while True:
        try:
            attempt()
            return
        except (RuntimeError, OSError):
            if time.monotonic() > deadline:
                raise
            time.sleep(0.2)


class Store(ABC):
    def __init__(self, program: str, folder: Path, stack: ExitStack) -> None:
        self.program, self.folder, self.stack = program, folder, stack

    def port(self) -> int:
        """A free port, which stays bound so that no connection takes it."""
        held = self.stack.enter_context(socket.socket())
        held.bind(("127.0.0.1", 0))
        held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        return int(held.getsockname()[1])

    def daemon(self, *arguments: str | Path) -> None:
        log = self.stack.enter_context((self.folder / "daemons.log").open("ab"))
        command = [self.program, *arguments]
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log)
        self.stack.enter_context(process)
        self.stack.callback(process.kill)

    @abstractmethod
    def put(self, name: str, file: Path) -> Command: ...

    @abstractmethod
    def get(self, name: str, receipt: str) -> Command:
        """`receipt` is what the put has printed."""

    @abstractmethod
    def shares(self) -> list[Path]:
        """The folders that hold the data."""


class Dmuss(Store):
    """The user bob on resilient.toml."""

    def start(self, privacy: str, share_hash: str) -> Store:
        text = RESILIENT.read_text().replace("perfect", privacy).replace("blake3", share_hash)
        text = re.sub(r":74\d\d", lambda _: f":{self.port()}", text)
        (self.folder / "topology.toml").write_text(text)
        self.cluster = self.folder / "cluster"
        output([self.program, "init", self.folder / "topology.toml", self.cluster])
        for node in (self.cluster / "nodes").iterdir():
            self.daemon("node", node)
        self.daemon("master", self.cluster / "master")
        output([self.program, "-i", self.cluster / "admin", "status", "--wait", "60"])
        return self

    def put(self, name: str, file: Path) -> Command:
        return [self.program, "-i", self.cluster / "admin", "put", f"bob/{name}", file]

    def get(self, name: str, receipt: str) -> Command:
        return [self.program, "-i", self.cluster / "users/bob", "get", name]

    def shares(self) -> list[Path]:
        return list(self.cluster.glob("nodes/*/data/shares"))


class Garage(Store):
    """Three nodes with a copy each, and fsync. Curl does not hash what it sends."""

    def start(self) -> Store:
        secret, nodes, ids = secrets.token_hex(32), [], []
        for number in range(3):
            home, rpc, self.api = self.folder / f"node{number}", self.port(), self.port()
            config = self.folder / f"node{number}.toml"
            config.touch(mode=0o600)
            config.write_text(
                f'metadata_dir = "{home}/meta"\ndata_dir = "{home}/data"\n'
                "replication_factor = 3\nmetadata_fsync = true\ndata_fsync = true\n"
                f'rpc_bind_addr = "127.0.0.1:{rpc}"\nrpc_public_addr = "127.0.0.1:{rpc}"\n'
                f'rpc_secret = "{secret}"\n'
                f'[s3_api]\ns3_region = "garage"\napi_bind_addr = "127.0.0.1:{self.api}"\n'
            )
            self.daemon("-c", config, "server")
            garage: Command = [self.program, "-c", config]
            eventually(partial(output, [*garage, "status"]))
            nodes.append(garage)
            ids.append(output([*garage, "node", "id", "--quiet"]).strip())
        for number, garage in enumerate(nodes):
            output([*garage, "node", "connect", ids[(number + 1) % 3]])
        for number, node in enumerate(ids):
            output([*garage, "layout", "assign", "-z", f"z{number}", "-c", "50G", node[:16]])
        output([*garage, "layout", "apply", "--version", "1"])
        eventually(lambda: output([*garage, "bucket", "create", "bench"]))
        key = output([*garage, "key", "create", "bench"])
        output([*garage, "bucket", "allow", "--read", "--write", "bench", "--key", "bench"])
        user = ":".join(re.findall(r"(?:Key ID|Secret key): +(\w+)", key))
        self.curl = [*CURL, "--aws-sigv4", "aws:amz:garage:s3", "--user", user]
        self.curl += ["-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]
        return self

    def put(self, name: str, file: Path) -> Command:
        return [*self.get(name, ""), "--upload-file", file]

    def get(self, name: str, receipt: str) -> Command:
        return [*self.curl, f"http://127.0.0.1:{self.api}/bench/{name}"]

    def shares(self) -> list[Path]:
        return list(self.folder.glob("node*/data"))


class Tahoe(Store):
    """Four storage nodes, of which any three give a file, behind one client node."""

    def start(self) -> Store:
        def listening() -> list[str]:
            port = self.port()
            return [f"--port=tcp:{port}:interface=127.0.0.1", f"--location=tcp:127.0.0.1:{port}"]

        introducer, client = self.folder / "introducer", self.folder / "client"
        output([self.program, "create-introducer", *listening(), introducer])
        self.daemon("run", introducer)
        furl = introducer / "private/introducer.furl"
        eventually(furl.stat)
        joining = f"--introducer={furl.read_text().strip()}"
        for number in range(4):
            home = self.folder / f"node{number}"
            output([self.program, "create-node", joining, "--webport=none", *listening(), home])
            self.daemon("run", home)
        self.api = self.port()
        coding = ["--shares-needed=3", "--shares-happy=4", "--shares-total=4"]
        web = f"--webport=tcp:{self.api}:interface=127.0.0.1"
        output([self.program, "create-client", joining, web, *coding, client])
        self.daemon("run", client)
        return self

    def put(self, name: str, file: Path) -> Command:
        # Curl would wait a second for leave to send.
        return [*CURL, "-H", "Expect:", "--upload-file", file, f"http://127.0.0.1:{self.api}/uri"]

    def get(self, name: str, receipt: str) -> Command:
        return [*CURL, f"http://127.0.0.1:{self.api}/uri/{receipt.strip()}"]

    def shares(self) -> list[Path]:
        return list(self.folder.glob("node*/storage/shares"))
