import socket
import threading
from contextlib import contextmanager

import pytest
from support import write_bench

from labcal.bench.drivers import build_drivers
from labcal.bench.file import load_bench


@pytest.fixture
def scripted(tmp_path):
    """A driver on a real socket whose other end expects exactly these (command, reply) pairs, and no more."""

    @contextmanager
    def connect(role, section, exchange, ending=b"\n"):
        heard = []

        def serve():
            with listener.accept()[0] as connection:
                pending = b""
                while data := connection.recv(4096):
                    *commands, pending = (pending + data).split(ending)
                    for command in commands:
                        heard.append(command.decode())
                        expected, reply = exchange[min(len(heard), len(exchange)) - 1]
                        if heard[-1] == expected and reply is not None:
                            connection.sendall(reply if isinstance(reply, bytes) else f"{reply}\n".encode())

        with socket.create_server(("127.0.0.1", 0)) as listener:
            thread = threading.Thread(target=serve, daemon=True)
            thread.start()
            resource = f"TCPIP::127.0.0.1::{listener.getsockname()[1]}::SOCKET"
            path = write_bench(tmp_path, visa="@py", simulation=None, **{role: {"resource": resource, **section}})
            driver = build_drivers(load_bench(path))[role]
            try:
                yield driver
            finally:
                driver.close()
                thread.join(5)
                assert heard == [command for command, _ in exchange]

    return connect
