#!/usr/bin/env python3
"""Measures dmuss beside Garage and Tahoe-LAFS, and prints Markdown tables.

It moves into a network namespace of its own that has only loopback, as Tahoe-LAFS may listen on
every interface. That needs `unshare` and `ip`. docs/performance.md says how to get the stores.
"""

import argparse
import filecmp
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from stores import Command, Dmuss, Garage, Store, Tahoe, eventually, output

TIMES = "\N{MULTIPLICATION SIGN}"
SMALL_BYTES = 100
# For each cluster that is started.
LARGE_GETS, SMALL_SAMPLES = 3, 20
PUT, GET, SMALL_PUT, SMALL_GET, STORED = "put", "get", "put 100 B", "get 100 B", "stored"
DEFAULT, CIPHER, GARAGE, TAHOE = "dmuss", "dmuss, `cipher`", "Garage", "Tahoe-LAFS"
# Which store must be how many times as fast as which, at what.
TARGETS = [
    (DEFAULT, PUT, GARAGE, 1.5),
    (DEFAULT, GET, GARAGE, 1),
    (DEFAULT, SMALL_PUT, GARAGE, 1),
    (DEFAULT, SMALL_GET, GARAGE, 1),
    (CIPHER, PUT, GARAGE, 3),
    (CIPHER, GET, GARAGE, 2),
    (CIPHER, PUT, TAHOE, 5),
    (CIPHER, GET, TAHOE, 5),
]

Samples = dict[str, list[float]]


def timed(command: Command, keep: bool = False) -> tuple[float, str]:
    """Seconds, and the output if it is to be kept."""
    began, sink = time.perf_counter(), subprocess.PIPE if keep else subprocess.DEVNULL
    done = subprocess.run(command, stdout=sink, stderr=subprocess.PIPE, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{command} failed: {done.stderr}")
    return time.perf_counter() - began, done.stdout or ""


def check(get: Command, file: Path) -> None:
    copy = file.with_suffix(".copy")
    with copy.open("wb") as sink:
        subprocess.run(get, stdout=sink, check=True, timeout=600)
    if not filecmp.cmp(file, copy, shallow=False):
        raise RuntimeError(f"{get} gave other bytes")
    copy.unlink()


def measure(store: Store, large: Path, samples: Samples) -> None:
    smalls = [large.with_name(f"small{number}") for number in range(SMALL_SAMPLES)]
    for small in smalls:
        small.write_bytes(os.urandom(SMALL_BYTES))
    eventually(lambda: output(store.put("first", smalls[0])))
    os.sync()
    for small in smalls:
        seconds, receipt = timed(store.put(small.name, small), keep=True)
        samples[SMALL_PUT].append(seconds)
        get = store.get(small.name, receipt)
        check(get, small)
        samples[SMALL_GET].append(timed(get)[0])

    seconds, receipt = timed(store.put("large", large), keep=True)
    samples[PUT].append(seconds)
    check(store.get("large", receipt), large)
    os.sync()
    samples[GET] += [timed(store.get("large", receipt))[0] for _ in range(LARGE_GETS)]
    files = (path for folder in store.shares() for path in folder.rglob("*") if path.is_file())
    samples[STORED].append(sum(path.stat().st_size for path in files) / large.stat().st_size)


def report(results: dict[str, Samples], mib: int) -> None:
    print(f"| | put {mib} MiB | get {mib} MiB | put 100 B | get 100 B | Stored |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, samples in results.items():
        cells = [f"{(mib << 20) / 1e6 / median(samples[work]):.0f} MB/s" for work in (PUT, GET)]
        cells += [f"{1e3 * median(samples[work]):.1f} ms" for work in (SMALL_PUT, SMALL_GET)]
        print(f"| {name} | {' | '.join(cells)} | {median(samples[STORED]):.2f}{TIMES} |")
    print("\n| Store | Work | Against | Speed | Target | Met |\n|---|---|---|--:|--:|---|")
    for name, work, peer, least in TARGETS:
        if name in results and peer in results:
            ratio = median(results[peer][work]) / median(results[name][work])
            met = "yes" if ratio >= least else "**no**"
            print(f"| {name} | {work} | {peer} | {ratio:.2f}{TIMES} | ≥ {least}{TIMES} | {met} |")


def isolate() -> None:
    if [name for _, name in socket.if_nameindex()] != ["lo"] and "--inside" not in sys.argv:
        again = [sys.executable, *sys.argv, "--inside"]
        os.execvp("unshare", ["unshare", "--net", "--map-root-user", *again])
    output(["ip", "link", "set", "lo", "up"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dmuss", required=True, help="a release build")
    parser.add_argument("--garage", help="Garage's command")
    parser.add_argument("--tahoe", help="Tahoe-LAFS's command")
    parser.add_argument("--rounds", type=int, default=3, help="new clusters of each store")
    parser.add_argument("--mib", type=int, default=256, help="the size of the large value")
    parser.add_argument("--folder", help="where the clusters keep their data; not a tmpfs")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    isolate()

    def dmuss(privacy: str, share_hash: str) -> Callable[[Path, ExitStack], Store]:
        return lambda *place: Dmuss(options.dmuss, *place).start(privacy, share_hash)

    starts = {
        DEFAULT: dmuss("perfect", "blake3"),
        "dmuss, SHA-256": dmuss("perfect", "sha256"),
        CIPHER: dmuss("cipher", "blake3"),
    }
    if options.garage:
        starts[GARAGE] = lambda *place: Garage(options.garage, *place).start()
    if options.tahoe:
        starts[TAHOE] = lambda *place: Tahoe(options.tahoe, *place).start()

    results: dict[str, Samples] = {name: defaultdict(list) for name in starts}
    with tempfile.TemporaryDirectory(dir=options.folder) as scratch:
        large = Path(scratch, "large")
        large.write_bytes(b"".join(os.urandom(1 << 20) for _ in range(options.mib)))
        # One cluster runs at a time, so that none meets another's background work.
        for name in list(starts) * options.rounds:
            with ExitStack() as stack:
                folder = stack.enter_context(tempfile.TemporaryDirectory(dir=scratch))
                measure(starts[name](Path(folder), stack), large, results[name])
    report(results, options.mib)


if __name__ == "__main__":
    main()
