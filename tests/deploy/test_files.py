"""What cannot run here is validated: Kubernetes manifests, Prometheus and Grafana files, the systemd unit."""

import inspect
import json
import re
import subprocess
import sys
import typing
from pathlib import Path

import kubernetes_validate
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from boxfleet.cli import load, roles
from boxfleet_wire import limits
from tests.deploy.shell import CHECKOUT
from tests.support.fleet import write_noise
from tests.support.tools import need

DEPLOY = CHECKOUT / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "docker-compose.yml").read_text())["services"]
BOARD = json.loads((DEPLOY / "grafana/boards/boxfleet.json").read_text())
QUERIES = [target["expr"] for panel in BOARD["panels"] for target in panel["targets"]]
KUSTOMIZATION = yaml.safe_load((DEPLOY / "kubernetes/kustomization.yaml").read_text())
MANIFESTS = [
    manifest
    for name in KUSTOMIZATION["resources"]
    for manifest in yaml.safe_load_all((DEPLOY / "kubernetes" / name).read_text())
]
PODS = {
    each["metadata"]["name"]: each["spec"]["template"] for each in MANIFESTS if "template" in each["spec"]
}
COMMANDS = {"load": load.load} | {
    role: getattr(roles, role) for role in ("origin", "tracker", "box", "gateway")
}


def variables_of(role):
    """Those that its command reads."""
    parameters = inspect.signature(COMMANDS[role]).parameters.values()
    names = {typing.get_args(each.annotation)[1].envvar for each in parameters} - {None}
    return names | {name.removesuffix("_FILE") for name in names}


def check(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_manifests_fit_the_kubernetes_schema():
    files = {file.name for file in (DEPLOY / "kubernetes").iterdir()}
    assert files == {"kustomization.yaml", *KUSTOMIZATION["resources"]}
    for manifest in MANIFESTS:
        kubernetes_validate.validate(manifest, "1.33", strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate({**MANIFESTS[0], "spec": {"prots": []}}, "1.33", strict=True)


@pytest.mark.parametrize("role", COMMANDS)
def test_a_role_is_given_only_variables_that_it_reads(role):
    (container,) = PODS[role]["spec"]["containers"]
    assert container["args"] == [role]
    assert {variable["name"] for variable in container["env"]} <= variables_of(role)
    assert set(COMPOSE[role]["environment"]) <= variables_of(role)
    assert PODS[role]["spec"]["enableServiceLinks"] is False
    assert container["resources"]["limits"].keys() == {"cpu", "memory"}


def test_services_and_urls_lead_to_the_ports_that_roles_listen_on():
    ports = {}
    for service in (each for each in MANIFESTS if each["kind"] == "Service"):
        role, (port,) = service["metadata"]["name"], service["spec"]["ports"]
        (container,) = PODS[role]["spec"]["containers"]
        assert service["spec"]["selector"] == PODS[role]["metadata"]["labels"]
        assert container["ports"] == [{"name": port["targetPort"], "containerPort": port["port"]}]
        assert {"name": "BOXFLEET_PORT", "value": str(port["port"])} in container["env"]
        assert container["readinessProbe"]["httpGet"] == {"path": "/readyz", "port": port["targetPort"]}
        ports[role] = str(port["port"])
    urls = set(re.findall(r"http://([a-z]+):(\d+)", json.dumps(MANIFESTS)))
    assert urls and urls <= ports.items()


def test_a_stopping_box_is_given_time_to_drain():
    unit = (DEPLOY / "systemd/boxfleet@.service").read_text()
    assert PODS["box"]["spec"]["terminationGracePeriodSeconds"] > limits.DRAIN_S
    assert int(COMPOSE["box"]["stop_grace_period"].removesuffix("s")) > limits.DRAIN_S
    assert int(re.search(r"TimeoutStopSec=(\d+)", unit)[1]) > limits.DRAIN_S


def test_systemd_accepts_the_unit(tmp_path):
    unit = (DEPLOY / "systemd/boxfleet@.service").read_text()
    file = tmp_path / "boxfleet@box.service"
    file.write_text(unit.replace("/opt/boxfleet/bin/boxfleet", sys.executable))  # it must exist
    assert file.name not in check(need("systemd-analyze"), "verify", file)


def test_prometheus_scrapes_every_role_at_its_port():
    file = DEPLOY / "prometheus/prometheus.yml"
    check(need("promtool"), "check", "config", file)
    targets = set()
    for job in yaml.safe_load(file.read_text())["scrape_configs"]:
        targets |= {target for each in job.get("static_configs", ()) for target in each["targets"]}
        targets |= {f"{each['names'][0]}:{each['port']}" for each in job.get("dns_sd_configs", ())}
    servers = COMMANDS.keys() - {"load"}
    assert targets == {f"{role}:{COMPOSE[role]['environment']['BOXFLEET_PORT']}" for role in servers}


def test_the_board_is_provisioned_and_its_queries_parse(tmp_path):
    sources = yaml.safe_load((DEPLOY / "grafana/provisioning/datasources/prometheus.yml").read_text())
    assert {panel["datasource"]["uid"] for panel in BOARD["panels"]} == {sources["datasources"][0]["uid"]}
    (provider,) = yaml.safe_load((DEPLOY / "grafana/provisioning/dashboards/boxfleet.yml").read_text())[
        "providers"
    ]
    assert f"./grafana/boards:{provider['options']['path']}:ro" in COMPOSE["grafana"]["volumes"]
    for mount in COMPOSE["grafana"]["volumes"] + COMPOSE["prometheus"]["volumes"]:
        assert not mount.startswith(".") or Path(DEPLOY, mount.partition(":")[0]).exists()
    rules = [{"record": f"q{n}", "expr": re.sub(r"\$__\w+", "1m", query)} for n, query in enumerate(QUERIES)]
    (tmp_path / "rules.yml").write_text(yaml.safe_dump({"groups": [{"name": "board", "rules": rules}]}))
    check(need("promtool"), "check", "rules", tmp_path / "rules.yml")


async def test_every_metric_and_label_on_the_board_is_live(fleet):
    write_noise(fleet.media / "film.mp4", 1000)
    await fleet.start(boxes=1)
    samples = []
    for url in fleet.url, fleet.origin_url, fleet.boxes[0].listener.url, await fleet.start_gateway():
        async with fleet.session.get(f"{url}/metrics") as response:
            families = text_string_to_metric_families(await response.text())
        samples += [sample for family in families for sample in family.samples]
    for query in QUERIES:
        selectors = re.findall(r'(boxfleet_\w+)(?:\{(\w+)=~?"([^"]+)"\})?', query)
        assert selectors, query
        for name, label, values in selectors:
            found = [sample.labels for sample in samples if sample.name == name]
            assert found, name
            assert all(grouping in found[0] for grouping in re.findall(r"by \((\w+)\)", query)), query
            assert not label or set(values.split("|")) <= {labels[label] for labels in found}, query
