"""What can be checked of deploy/ with no container engine: its schemas, and its commands as plain processes."""

import asyncio
import json
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from prometheus_client import generate_latest

from tests.support.billing import bearer, token
from tests.support.cluster import CREDITD, Cluster, creditd, fetch
from tests.support.world import eventually, only

DEPLOY = Path(__file__).parents[2] / "deploy"
MANIFESTS = [path for path in (DEPLOY / "kubernetes").glob("*.yaml") if path.stem != "kustomization"]


def check(*command):
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_compose_file_and_the_manifests_fit_their_schemas():
    tools = Path(sys.executable).parent
    check(tools / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")
    check(tools / "kubernetes-validate", "--strict", *MANIFESTS)
    listed = yaml.safe_load((DEPLOY / "kubernetes/kustomization.yaml").read_text())["resources"]
    assert sorted(listed) == sorted(path.name for path in MANIFESTS)


@pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")
def test_alerts_fire_when_they_should():
    check("promtool", "test", "rules", Path(__file__).with_name("alerts_test.yaml"))


def test_alerts_and_autoscaling_name_metrics_that_exist():
    text = (DEPLOY / "alerts.yaml").read_text() + (DEPLOY / "kubernetes/worker.yaml").read_text()
    named = {name.removesuffix("_count") for name in re.findall(r"creditd_\w+", text)}
    assert named <= set(re.findall(r"# TYPE (\w+)", generate_latest().decode()))


def test_compose_requires_nothing_that_setup_is_yet_to_print():
    required = re.findall(r"\$\{(\w+):\?", (DEPLOY / "compose.yaml").read_text())
    assert set(required) == {"POSTGRES_PASSWORD", "REDIS_PASSWORD"}


def from_compose(settings):
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    example = re.findall(r"^(\w+)=", (DEPLOY / "env.example").read_text(), re.MULTILINE)
    for service in services.values():
        if "build" in service:
            names = [*service["environment"], *(example if service["env_file"] else [])]
            yield service["command"], {name: settings.get(name, "") for name in names}


def from_kubernetes(settings):
    for document in (document for path in MANIFESTS for document in yaml.safe_load_all(path.read_text())):
        pod = document["spec"].get("template", {}).get("spec", {})
        for container in pod.get("initContainers", []) + pod.get("containers", []):
            names = settings if "envFrom" in container else [variable["name"] for variable in container["env"]]
            yield container["args"], {name: settings[name] for name in names if name in settings}


def from_dockerfile(settings):
    yield json.loads(re.search(r"^CMD (.*)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)[1]), settings


@pytest.mark.parametrize("containers", [from_compose, from_kubernetes, from_dockerfile])
async def test_the_containers_commands_make_a_working_service(live_world, tmp_path, containers):
    world, servers = live_world, {}
    here = {"0.0.0.0": "127.0.0.1", "5050": "{port}", "5051": "{port}", "9090": "{metrics_port}"}
    world.stripe.fail_next(99, 400, "/v1/events")
    with Cluster({"CREDITD_STRIPE_API_BASE": world.stripe.base_url}, tmp_path) as cluster:
        for arguments, env in containers(world.environment):
            if arguments == ["migrate"]:
                assert (await asyncio.to_thread(creditd, "migrate", env=env)).returncode == 0
            else:
                servers[arguments[0]] = cluster.run(
                    [CREDITD, *(here.get(part, part) for part in arguments)], arguments[0], **env
                )
        for server in servers.values():
            await asyncio.to_thread(server.ready)
        receiver, api = (servers.get(role) or servers["serve"] for role in ("receiver", "api"))
        world.stripe.buy()
        world.http.base_url = receiver.url
        assert (await world.post_webhook(only(world.take_events(), "checkout.session.completed")[0])).status_code == 200

        async def granted():
            return (await world.http.get(f"{api.url}/api/account/balances", headers=bearer(token()))).json()["balance"]

        assert await eventually(granted) == 100
        assert await asyncio.to_thread(fetch, f"{api.url}/metrics") is None


def test_the_typescript_client_has_the_servers_version():
    """npm cannot read it from another file, and writes 0.3.0.dev0 as 0.3.0-dev0."""
    server = tomllib.loads((DEPLOY.parent / "pyproject.toml").read_text())["project"]["version"]
    client = json.loads((DEPLOY.parent / "clients/typescript/package.json").read_text())["version"]
    assert client == server.replace(".dev", "-dev")
