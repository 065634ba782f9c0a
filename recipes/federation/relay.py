"""A link on loopback that can be watched, slowed and cut."""

import contextlib
import queue
import socket
import threading
import time
from collections.abc import Callable


class Relay:
    """Passes connections from ``address`` on to ``target``, ``delay`` seconds late, and keeps a ``capture`` of them.

    Attributes:
        watch: called whenever bytes are about to pass.
    """

    def __init__(self, target: str, delay: float = 0.0) -> None:
        self._target, self._delay = ("127.0.0.1", int(target.rpartition(":")[2])), delay
        self._server = socket.create_server(("127.0.0.1", 0))
        self.address, self.capture = f"127.0.0.1:{self._server.getsockname()[1]}", bytearray()
        self.watch: Callable[[], object] = lambda: None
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
                threading.Thread(target=self._connect, args=self._server.accept()[:1], daemon=True).start()

    def _connect(self, near: socket.socket) -> None:
        try:
            far = socket.create_connection(self._target)
        except OSError:
            near.close()
            return
        for source, sink in ((near, far), (far, near)):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            line: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()
            threading.Thread(target=self._take, args=(source, line), daemon=True).start()
            threading.Thread(target=self._give, args=(sink, line), daemon=True).start()
        self._open += [near, far]

    def _take(self, source: socket.socket, line: "queue.SimpleQueue[tuple[float, bytes]]") -> None:
        with contextlib.suppress(OSError):
            while data := source.recv(2**16):
                self.watch()
                if not self._is_cut:
                    self.capture += data
                    line.put((time.monotonic() + self._delay, data))
        line.put((0.0, b""))

    def _give(self, sink: socket.socket, line: "queue.SimpleQueue[tuple[float, bytes]]") -> None:
        with contextlib.suppress(OSError):
            for due, data in iter(line.get, (0.0, b"")):
                time.sleep(max(0.0, due - time.monotonic()))
                sink.sendall(data)
            if not self._is_cut:
                sink.shutdown(socket.SHUT_RDWR)
