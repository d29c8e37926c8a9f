"""`creditd dev`, started as a user starts it."""

import re
import signal
import subprocess
from contextlib import contextmanager
from types import SimpleNamespace

import psutil

from services.cli.embedded import free_port
from tests.support.cluster import CREDITD, clean_environment
from tests.support.stores import wait_until


@contextmanager
def dev_server(folder, command=CREDITD, **env):
    """Ends it with Ctrl-C, after which it must have left no process behind."""
    port, output = free_port(), folder / "output.txt"
    with output.open("w") as log:
        options = {"stdout": log, "stderr": log, "cwd": folder, "env": clean_environment(env)}
        process = subprocess.Popen([command, "dev", "--port", str(port)], **options)
    try:
        wait_until(lambda: "Ctrl-C" in output.read_text() or process.poll() is not None, 90, "creditd dev")
        text = output.read_text()
        assert process.poll() is None, text
        children = psutil.Process(process.pid).children(recursive=True)
        variables = dict(re.findall(r"^([A-Z_]+)=(\S+)$", text, re.MULTILINE))
        yield SimpleNamespace(url=f"http://127.0.0.1:{port}", output=text, variables=variables, folder=folder)
    finally:
        process.send_signal(signal.SIGINT)
        process.wait(60)
    assert (process.returncode, [child for child in children if child.is_running()]) == (0, []), output.read_text()
