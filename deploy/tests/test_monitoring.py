"""A real Prometheus, set up as in the example, scrapes a real hub."""

import json
import re
import shutil
from urllib.parse import urlencode

import pytest

from conftest import DEPLOY, free_port, get, real_hub, running, tool

TOKEN = "a-metrics-token-for-this-test"
DASHBOARD = json.loads((DEPLOY / "grafana.json").read_text())
QUERIES = [
    target["expr"].replace("$__rate_interval", "1m")
    for panel in DASHBOARD["panels"]
    for target in panel["targets"]
]


@pytest.fixture(scope="module")
def ask(tmp_path_factory):
    folder, address = tmp_path_factory.mktemp("monitoring"), f"127.0.0.1:{free_port()}"
    command = (tool("prometheus"), "--config.file=prometheus.yml", f"--web.listen-address={address}")

    def ask(route, **query):
        return json.loads(get(f"http://{address}/api/v1/{route}?{urlencode(query)}"))["data"]

    with real_hub(folder, {"FIELDPASS_METRICS_TOKEN": TOKEN}) as hub:
        # A route's series begin with its first request.
        get(f"http://{hub.address}/readyz")
        example = (DEPLOY / "prometheus.yml").read_text()
        assert '["127.0.0.1:8470"]' in example
        (folder / "prometheus.yml").write_text(
            example.replace("127.0.0.1:8470", hub.address).replace("15s", "2s")
        )
        (folder / "fieldpass.token").write_text(TOKEN + "\n")
        shutil.copy(DEPLOY / "alerts.yml", folder)
        with running(folder, *command, "--storage.tsdb.path=series") as prometheus:
            prometheus.says("ready to receive web requests")
            prometheus.until(lambda: ask("query", query="fieldpass_database_up == 1")["result"])
            yield ask


def test_every_query_runs_and_names_only_what_the_hub_has(ask):
    alerts = [rule["query"] for group in ask("rules")["groups"] for rule in group["rules"]]
    assert alerts
    names, labels = set(), set()
    for query in alerts + QUERIES:
        ask("query", query=query)
        names |= set(re.findall(r"\b(?:fieldpass|process)_\w+", query))
        for label, values in re.findall(r'\b(event|code)(?:=~|!=|=)"([^"]+)"', query):
            labels |= {(label, value) for value in values.split("|")}
    assert names <= set(ask("label/__name__/values"))
    assert labels <= {(label, value) for label in ("event", "code") for value in ask(f"label/{label}/values")}


def test_every_panel_uses_the_chosen_data_source():
    assert [(each["name"], each["type"]) for each in DASHBOARD["templating"]["list"]] == [
        ("datasource", "datasource")
    ]
    assert {panel["datasource"]["uid"] for panel in DASHBOARD["panels"]} == {"${datasource}"}
