"""A TCP relay that can be cut. It records the bytes that its clients send."""

import socket
import threading
from contextlib import suppress

from .rig import Rig


class Link:
    def __init__(self, rig: Rig, target: int) -> None:
        self.listener = rig.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.port, self.target = self.listener.getsockname()[1], target
        # While this is true, the relay silently discards all data, as a broken network does.
        self.is_cut = False
        self.sent: list[bytearray] = []
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        while self.listener.fileno() >= 0:
            with suppress(OSError):
                near = self.listener.accept()[0]
                far = socket.create_connection(("127.0.0.1", self.target))
                self.sent.append(bytearray())
                for arguments in ((near, far, self.sent[-1]), (far, near, None)):
                    threading.Thread(target=self._pump, args=arguments, daemon=True).start()

    def _pump(self, source: socket.socket, sink: socket.socket, copy: bytearray | None) -> None:
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        with suppress(OSError):
            while data := source.recv(65536):
                if copy is not None:
                    copy += data
                if not self.is_cut:
                    sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_WR)
