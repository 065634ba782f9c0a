"""Keys, a federation file and commands for sites on this machine, and a relay whose link can be cut."""

import contextlib
import itertools
import json
import socket
import subprocess
import sys
import threading
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torchdual.federation.keys import generate

HOSPITALS = ("cleveland", "hungarian", "switzerland", "va")
HEART = ("--target", "-1", "--positive", "1,2,3,4")


def free_addresses(count: int) -> list[str]:
    with contextlib.ExitStack() as stack:
        listeners = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{listener.getsockname()[1]}" for listener in listeners]


def write_federation(
    folder: Path,
    names: Sequence[str],
    links: Iterable[Sequence[str]] | None = None,
    addresses: Mapping[str, str] | None = None,
    file: str = "federation.toml",
) -> Path:
    """By default a path, whose ends only dial out. Keys that are missing are made."""
    listening = names[1:-1] or names[1:]
    addresses = dict(zip(listening, free_addresses(len(listening)), strict=True)) if addresses is None else addresses
    lines = [f"links = {json.dumps(list(itertools.pairwise(names) if links is None else links))}"]
    for name in names:
        if not (folder / f"keys/{name}.crt").exists():
            generate(name, folder / "keys")
        lines += ["", f"[sites.{name}]", *([f'address = "{addresses[name]}"'] if name in addresses else [])]
        lines.append(f'certificate = "keys/{name}.crt"')
    (folder / file).write_text("\n".join([*lines, ""]))
    return folder / file


def identity_flags(federation: Path, name: str) -> list[str]:
    return ["--federation", str(federation), "--site", name, "--key", str(federation.parent / f"keys/{name}.key")]


def start(*words: Any, prefix: Sequence[str] = ()) -> "subprocess.Popen[str]":
    command = [*prefix, sys.executable, "-m", "torchdual", *map(str, words)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


class Relay:
    """Passes connections from ``address`` on to ``target``, and keeps a ``capture`` of their bytes."""

    def __init__(self, target: str) -> None:
        self._target, self._server = (
            ("127.0.0.1", int(target.rpartition(":")[2])),
            socket.create_server(("127.0.0.1", 0)),
        )
        self.address, self.capture = f"127.0.0.1:{self._server.getsockname()[1]}", bytearray()
        self._open: list[socket.socket] = []
        self._is_cut = False
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self, seconds: float, *, silently: bool) -> None:
        """Lose all bytes for a while, and then the connections. Unless ``silently``, those break at once."""

        def mend() -> None:
            self._hang_up()
            self._is_cut = False

        self._is_cut = True
        if not silently:
            self._hang_up()
        timer = threading.Timer(seconds, mend)
        timer.daemon = True
        timer.start()

    def close(self) -> None:
        self._open.append(self._server)
        self._hang_up()

    def _hang_up(self) -> None:
        while self._open:
            with contextlib.suppress(OSError, IndexError), self._open.pop() as end:
                end.shutdown(socket.SHUT_RDWR)

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                near = self._server.accept()[0]
                try:
                    far = socket.create_connection(self._target)
                except OSError:
                    near.close()
                    continue
                self._open += [near, far]
                for ends in ((near, far), (far, near)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pass, args=ends, daemon=True).start()

    def _pass(self, source: socket.socket, sink: socket.socket) -> None:
        with contextlib.suppress(OSError):
            while data := source.recv(2**16):
                if not self._is_cut:
                    self.capture += data
                    sink.sendall(data)
        with contextlib.suppress(OSError):
            if not self._is_cut:
                sink.shutdown(socket.SHUT_RDWR)
