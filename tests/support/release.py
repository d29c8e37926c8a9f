"""Earlier releases, exported from git and run in subprocesses with this virtualenv's libraries."""

import asyncio
import atexit
import io
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import httpx2
import pytest

from tests.support.cluster import Cluster, clean_environment, creditd

ROOT = Path(__file__).parents[2]
_PIPELINE_SERVER = ROOT / "tests" / "releases" / "pipeline_server.py"


@dataclass(frozen=True)
class Release:
    version: str
    commit: str

    def __str__(self):
        return self.version

    @cached_property
    def folder(self):
        """The release's files, exported on first use. Skips the test if they cannot be had."""
        if not shutil.which("git"):
            pytest.skip(f"release {self} is exported with git, which is not on the path")
        if _git("cat-file", "-e", f"{self.commit}^{{commit}}").returncode:
            pytest.skip(f"git cannot find release {self} (commit {self.commit[:7]}): use a clone with its full history")
        archive = _git("archive", "--format=zip", self.commit)
        assert archive.returncode == 0, archive.stderr
        folder = Path(tempfile.mkdtemp(prefix=f"creditd-{self}-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        with zipfile.ZipFile(io.BytesIO(archive.stdout)) as files:
            files.extractall(folder)
        if not (entry := folder / "services/cli/entry.py").exists():  # which today's `creditd` script starts from
            entry.write_text("from services.cli.main import main\n")
        return folder

    @property
    def catalog_path(self):
        """The catalog of its own tests. Today's may have fields that it would refuse."""
        return self.folder / "tests" / "support" / "catalog.toml"

    def creditd(self, *arguments, env):
        """Run one of its commands to the end."""
        return creditd(*arguments, env=self._own(env))

    def python(self, *arguments):
        """What a script prints when it runs on this release's code."""
        command, env = [sys.executable, *arguments], clean_environment(self._own({}))
        return subprocess.run(command, env=env, capture_output=True, text=True, timeout=120, check=True).stdout

    def cluster(self, env, folder):
        """A `Cluster` whose every process runs this release."""
        return Cluster(self._own(env), folder)

    @contextmanager
    def pipeline(self, **env):
        """Its event pipeline, in one process that serves any number of histories and databases."""
        with tempfile.TemporaryDirectory(prefix="creditd-") as folder, self.cluster(env, folder) as cluster:
            yield Pipeline(cluster.run([sys.executable, _PIPELINE_SERVER, "{port}"], "pipeline").ready())

    def _own(self, env):
        # PYTHONPATH is searched before the editable install, which points at today's files.
        return env | {"PYTHONPATH": os.pathsep.join(map(str, (self.folder, self.folder / "clients/python")))}


RELEASES = [
    Release("0.1.0", "8baa4eb05b6f963a1ec420289ae5ff090fd232c6"),
    Release("0.2.0", "9376658cec0f3c061926ab80a754d7dcf3804fde"),  # which calls itself 0.1.0 too
]


class Pipeline:
    def __init__(self, process):
        self.process = process

    async def apply(self, env, events, now, *, batch_size=1, skip_waits=False):
        """Do what the release's workers would with `events`, while billing time stands at `now`.

        `env` names the database, Redis, sandbox and catalog, as `World.environment` does. After each batch, and
        with no events too, whatever is due is retried and released. `skip_waits` ends with one more try of every
        waiting event, ahead of its time.
        """
        order = {
            "env": env,
            "batches": [events[start : start + batch_size] for start in range(0, len(events), batch_size)],
            "now": now.isoformat(),
            "skip_waits": skip_waits,
        }
        # The caller's loop must stay free: it may be serving the sandbox that the release asks.
        async with asyncio.timeout(120), httpx2.AsyncClient(timeout=None, trust_env=False, verify=False) as http:
            answer = await http.post(f"{self.process.url}/apply", json=order)
        assert answer.status_code == 204, answer.text


def _git(*arguments):
    return subprocess.run(["git", "-C", ROOT, *arguments], capture_output=True, timeout=60, check=False)
