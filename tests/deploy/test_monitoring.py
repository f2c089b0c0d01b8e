"""The alert rules and the dashboard, and the metrics that they read."""

import json
import re

import yaml

from local import ROOT, call, eventually, run

ALERTS = ROOT / "envoy/monitoring/alerts.yaml"


def alert_queries():
    return [rule["expr"] for group in yaml.safe_load(ALERTS.read_text())["groups"] for rule in group["rules"]]


def dashboard_queries():
    panels = json.loads((ROOT / "envoy/monitoring/dashboard.json").read_text())["panels"]
    return [target["expr"] for panel in panels for target in panel.get("targets", [])]


def test_the_rules_are_valid():
    run("promtool", "check", "rules", ALERTS)


def test_the_rules_fire_in_an_outage_and_not_otherwise():
    run("promtool", "test", "rules", ROOT / "tests/deploy/alerts.test.yaml")


def test_the_dashboards_queries_parse(tmp_path):
    queries = [query.replace("$__rate_interval", "1m") for query in dashboard_queries()]
    assert queries
    rules = [{"record": f"panel:{number}", "expr": query} for number, query in enumerate(queries)]
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump({"groups": [{"name": "dashboard", "rules": rules}]}))
    run("promtool", "check", "rules", tmp_path / "rules.yaml")


def test_the_live_metrics_are_well_formed_and_hold_all_that_is_queried(meshes):
    mesh = meshes("gateway")
    assert [mesh.get(path, mesh.redacting_key()).status for path in ("/orders", "/broken")] == [200, 502]
    key_id, key = mesh.admin.key()
    assert mesh.get("/v1/without-a-figure", key).status == 200
    eventually("the estimate", lambda: mesh.admin.recorded(key_id))

    ports = [mesh.port(*listener) for listener in [("keyward", 9192), ("keyward", 9193), ("keyward-ratelimit", 9192)]]
    exposed = set()
    for port in [*ports, meshes("models").port("keyward", 9192)]:
        reply = call(port, "/metrics")
        assert reply.status == 200
        run("promtool", "check", "metrics", input=reply.text)
        exposed |= set(re.findall(r"^keyward_\w+", reply.text, re.MULTILINE))

    queried = set(re.findall(r"keyward_\w+", " ".join(alert_queries() + dashboard_queries())))
    assert queried - exposed == set()


def test_a_healthy_admin_process_raises_no_alert_by_its_gauges(meshes):
    metrics = call(meshes("gateway").port("keyward", 9193), "/metrics").text
    thresholds = dict(re.findall(r"^(keyward_\w+) (?:> (\d+)|== 1)$", "\n".join(alert_queries()), re.MULTILINE))
    gauges = [item for item in re.findall(r"^(\w+)\S* (\S+)$", metrics, re.MULTILINE) if item[0] in thresholds]
    assert gauges
    assert [name for name, value in gauges if float(value) > float(thresholds[name] or 0)] == []
