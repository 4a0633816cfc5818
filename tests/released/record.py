"""Records what later versions must go on reading: a data folder, a backup, and both ends of a link.

Usage: record.py BINARY FOLDER. A folder is recorded once for each format version, and never again after its release.
It needs curl and the Tansu broker on the path.
"""

import contextlib
import json
import re
import shutil
import socket
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

BINARY = Path(sys.argv[1]).resolve()
OUT = Path(sys.argv[2]).resolve()
PORTS = "api.listen = '127.0.0.1:0'\nreceiver.listen = '127.0.0.1:0'\n[region.r]\n"
TOKEN = "root-secret"
BROKER = ("127.0.0.3", 19092)
TABLES = f"""[region.fields]
resolver = 'merge-fields'
[region.everywhere]
type = 'replicate'
[region.contested]
resolver = {{ highest = 'n' }}
[region.refused]
[region.incoming]
[region.cache]
idle-timeout = '36500d'
eviction = {{ max-entries = 100, action = 'destroy' }}
writer = {{ rhai = 'fn before_write(write) {{ write.value != 0 }}' }}
[region.rows]
store = {{ url = 'sqlite://rows.db', table = 'rows', write-delay = '1s' }}
[function.f]
rhai = 'fn run(keys, args) {{ get(keys[0]) }}'
[token.root]
secret = '{TOKEN}'
admin = true
[source.in]
region = 'incoming'
kafka = {{ brokers = '{BROKER[0]}:{BROKER[1]}', topic = 'in', format = 'json' }}
[listener.l]
file = 'l.ndjson'
regions = ['r']
paused = true
"""


class Site:
    def __init__(self, folder: Path, name: str, tables: str = "") -> None:
        self.file = folder / f"{name}.toml"
        self.file.write_text(f"site = {{ name = '{name}', data-dir = '{name}', shards = 1 }}\n{PORTS}{tables}")
        self.process = subprocess.Popen([BINARY, "serve", "--config", self.file], stdout=subprocess.PIPE, text=True)
        assert self.process.stdout
        self.api, self.receiver = map(int, re.findall(r"127.0.0.1:(\d+)", self.process.stdout.readline()))

    def run(self, *words: str) -> None:
        subprocess.run([BINARY, *words, "--url", f"http://127.0.0.1:{self.api}", "--token", TOKEN], check=True)

    def send(self, method: str, path: str, body: object) -> None:
        url = f"http://127.0.0.1:{self.api}/v1/{path}"
        options = ["-sSf", "--noproxy", "*", "--oauth2-bearer", TOKEN]
        subprocess.run(["curl", *options, "-X", method, "-d", json.dumps(body), url], check=True)


@contextlib.contextmanager
def running(folder: Path, name: str, tables: str = "") -> Iterator[Site]:
    site = Site(folder, name, tables)
    try:
        yield site
    finally:
        site.process.kill()
        site.process.wait()


@contextlib.contextmanager
def broker() -> Iterator[None]:
    """It has the topic `in`."""
    url = f"tcp://{BROKER[0]}:{BROKER[1]}"
    options = ["--listener-url", url, "--advertised-listener-url", url, "--storage-engine", "memory://tansu/"]
    process = subprocess.Popen(["tansu", "broker", "--silent", *options])
    try:
        for _ in range(300):
            with socket.socket() as probe:
                if probe.connect_ex(BROKER) == 0:
                    break
            time.sleep(0.1)
        subprocess.run(["tansu", "topic", "create", "in", "--partitions", "1", "--broker", url], check=True)
        yield
    finally:
        process.kill()
        process.wait()


def carry(source: socket.socket, target: socket.socket, copy: bytearray) -> None:
    with contextlib.suppress(OSError):
        while chunk := source.recv(65536):
            copy += chunk
            target.sendall(chunk)


def relay(port: socket.socket, receiver: int, talks: list[tuple[bytearray, bytearray]]) -> None:
    with contextlib.suppress(OSError):
        while True:
            near, far = port.accept()[0], socket.create_connection(("127.0.0.1", receiver))
            talks.append((bytearray(), bytearray()))
            for ends in [(near, far, talks[-1][0]), (far, near, talks[-1][1])]:
                threading.Thread(target=carry, args=ends, daemon=True).start()


def feed(folder: Path, a: Site) -> None:
    """A third site gives `a` a conflict, and a record through Kafka."""
    tables = f"""[region.contested]
resolver = {{ highest = 'n' }}
[sender.a]
addresses = ['127.0.0.1:{a.receiver}']
regions = ['contested']
[listener.out]
regions = ['r']
kafka = {{ brokers = '{BROKER[0]}:{BROKER[1]}', topic = 'in', format = 'json' }}
"""
    a.run("put", "contested", "k", '{"n":2}')
    with running(folder, "c", tables) as c:
        c.run("put", "contested", "k", '{"n":1}')
        c.run("put", "r", "consumed", "7")
        c.run("sender", "drain", "a")
        c.run("listener", "drain", "out")
    a.run("source", "drain", "in")
    a.run("source", "pause", "in")


def record(folder: Path, port: socket.socket) -> None:
    tables = f"{TABLES}[sender.b]\naddresses = ['127.0.0.1:{port.getsockname()[1]}']\nregions = ['r', 'refused']\n"
    (OUT / "tables.toml").write_text(TABLES)
    with contextlib.closing(sqlite3.connect(folder / "rows.db")) as database:
        database.execute("CREATE TABLE rows (key TEXT PRIMARY KEY, value TEXT)")
    with broker(), running(folder, "a", tables) as a:
        with running(folder, "b") as b:
            talks: list[tuple[bytearray, bytearray]] = []
            threading.Thread(target=relay, args=(port, b.receiver, talks), daemon=True).start()
            a.run("put", "r", "sent", '{"n":1.50}')
            a.run("sender", "drain", "b")
            said, answered = next(talk for talk in talks if b'{"n":1.50}' in talk[0])
            (OUT / "sender.bin").write_bytes(said)
            (OUT / "receiver.bin").write_bytes(answered)
            a.run("put", "refused", "letter", "5")
            a.run("sender", "drain", "b")
        feed(folder, a)
        a.run("put", "cache", "invalid", "1")
        a.run("invalidate", "cache", "invalid")
        a.send("PUT", "subscriptions/s", {"region": "r"})
        a.send("PUT", "regions/r/indexes/by-n", {"expression": "n"})
        a.send("PUT", "regions/r/entries/lasting?ttl=36500d", {"n": 2})
        a.run("put", "r", "gone", "0")
        a.run("delete", "r", "gone")
        a.run("put", "fields", "f", '{"x":1}')
        a.run("put", "everywhere", "é", "null")
        # A clean stop makes a checkpoint, so what follows is only in the log.
        a.process.terminate()
        a.process.wait()
    with running(folder, "a", tables) as a:
        a.send("POST", "transactions", {"ops": [{"region": "r", "key": f"{{t}}{n}", "value": {"n": n}} for n in (3, 4)]})
        a.send("PATCH", "regions/fields/entries/f", {"y": 2})
        for status in ("open", "paid"):
            a.send("PUT", "regions/r/entries/edited", {"before": "b" * 40, "status": status, "after": "a" * 40})
        a.run("backup", str(OUT / "backup"))
    shutil.copytree(folder / "a", OUT / "data")


OUT.mkdir()
with tempfile.TemporaryDirectory() as scratch, socket.create_server(("127.0.0.1", 0)) as listening:
    record(Path(scratch), listening)
