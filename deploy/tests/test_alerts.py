"""`promtool test rules` on a hub of two nodes. Each case names every alert that fires, at each time."""

import json
import re

import pytest

from conftest import DEPLOY, run, tool

HOUR, DAY = 3600, 86400
SEVERITIES = dict(re.findall(r"(?s)alert: (\w+).*?severity: (\w+)", (DEPLOY / "alerts.yml").read_text()))


def event(name):
    return f'fieldpass_audit_events_total{{event="{name}"}}'


def refusal(code):
    return f'fieldpass_http_refusals_total{{code="{code}"}}'


def each_minute(count, until=float("inf")):
    return lambda t: count * min(t, until) / 60


def between(start, end, value=1, otherwise=0):
    return lambda t: value if start <= t < end else otherwise


def after(start, value=1, otherwise=0):
    return between(start, float("inf"), value, otherwise)


UP, DATABASE, STARTED = "up", "fieldpass_database_up", "process_start_time_seconds"
INTERVAL, BACKED_UP = "fieldpass_backup_interval_seconds", "fieldpass_last_backup_timestamp_seconds"
WIPES, OVERDUE = "fieldpass_unconfirmed_wipes", "fieldpass_overdue_wipes"
FREE, RESERVE = "fieldpass_disk_free_bytes", "fieldpass_disk_reserve_bytes"
WAITING = "fieldpass_waiting_requests"
REQUESTS = 'fieldpass_http_requests_total{route="/oauth/token"}'
HEALTHY = {
    UP: 1,
    DATABASE: 1,
    STARTED: -9 * DAY,
    INTERVAL: DAY,
    FREE: 9000,
    RESERVE: 500,
    WAITING: 300,
    f"{WAITING}_limit": 636,
    BACKED_UP: lambda t: t // DAY * DAY + 1,
    REQUESTS: each_minute(100),
    event("token.refreshed"): each_minute(5),
}
GONE = {UP: 0, DATABASE: "_"}


def case(name, firing, *, both=None, one=None, step=60):
    """`both` and `one` give series as a value or a function of the time. `firing` goes by steps."""
    return pytest.param(firing, both or {}, one or {}, step, id=name)


CASES = [
    case("healthy", {1: "", 72: ""}, step=HOUR),
    case("no node", {1: "", 10: "Down"}, both=GONE),
    case("not scraped at all", {10: "Down"}, both={UP: "_", DATABASE: "_"}),
    case("a restart", {6: "", 7: ""}, both={UP: between(300, 400, 0, 1)}),
    case("one node", {4: "", 6: "NodeDown"}, one=GONE),
    case("one node cut off", {6: "NodeDown"}, one={DATABASE: 0}),
    case("no database", {1: "", 10: "DatabaseDown"}, both={DATABASE: 0}),
    case("errors", {4: "", 15: "ServerErrors"}, one={refusal("internal_error"): each_minute(5)}),
    case("errors under the share", {15: ""}, one={refusal("unavailable"): each_minute(3)}),
    case("one error at night", {6: "", 8: ""}, both={REQUESTS: 9}, one={refusal("unavailable"): after(60)}),
    case("shedding", {10: "", 20: "Shedding"}, one={refusal("overloaded"): each_minute(50)}),
    case("shift change", {17: "", 20: ""}, both={refusal("overloaded"): each_minute(900, until=300)}),
    case("a disk fills", {10: "", 20: "DiskFilling", 35: "DiskLow"}, one={FREE: after(1800, 400, 900)}),
    case("clock set back", {4: "", 6: "ClockJumped"}, one={"fieldpass_clock_jump_seconds": -DAY}),
    case("too few open files", {10: "", 20: "TooManyWaiting"}, one={WAITING: 636}),
    case("denials over both nodes", {15: "DenialSpike"}, both={event("login.denied"): each_minute(1.5)}),
    case("a few denials", {15: ""}, one={event("login.denied"): each_minute(1.5)}),
    case(
        "denials in a large fleet",
        {15: ""},
        both={event("token.denied"): each_minute(5), event("token.refreshed"): each_minute(500)},
    ),
    case("bad credentials", {15: "BadCredentialSpike"}, both={refusal("invalid_token"): each_minute(15)}),
    case("expired tokens and nonces", {15: ""}, both={refusal("token_expired"): each_minute(500)}),
    case("one reuse", {9: "", 10: "TokenReuse", 75: ""}, one={event("token.reused"): after(600)}),
    case(
        "reuse before the first scrape", {1: "TokenReuse", 61: ""}, one={event("code.reused"): 1, STARTED: 0}
    ),
    case(
        "chain broken",
        {1: "", 2: "AuditChainBroken", 27: ""},
        one={event("audit.chain_broken"): after(2 * HOUR)},
        step=HOUR,
    ),
    case("chain broken at start", {1: "AuditChainBroken"}, one={event("audit.chain_broken"): 1, STARTED: 0}),
    case(
        "two phones that never come back",
        {23: "", 25: "WipeUnconfirmed", 9 * 24: "", 11 * 24 + 1: "WipeUnconfirmed"},
        both={WIPES: after(10 * DAY, 2, 1), OVERDUE: lambda t: int(DAY <= t < 8 * DAY or t >= 11 * DAY)},
        step=HOUR,
    ),
    case(
        "a wipe within the day",
        {12: "", 30: ""},
        both={WIPES: between(0, 20 * HOUR), OVERDUE: 0},
        step=HOUR,
    ),
    case("notices", {59: "", 61: "NoticesStuck"}, both={"fieldpass_pending_notices": 1}),
    case("no schedule", {1: "", 30: "NoBackup"}, both={INTERVAL: 0, BACKED_UP: 1}, step=HOUR),
    case("no first backup", {1: "", 30: "NoBackup"}, both={BACKED_UP: 0}, step=HOUR),
    case("late backup", {25: "", 27: "BackupOverdue"}, both={BACKED_UP: 1}, step=HOUR),
    case("journal", {14: "", 16: "RevocationsNotCopied"}, both={"fieldpass_unshipped_revocations": 3}),
    case(
        "held work",
        {23: "", 25: "HeldCapturesWaiting", 31: ""},
        both={"fieldpass_held_captures": between(0, 30 * HOUR)},
        step=HOUR,
    ),
]


def series(node, values, times):
    for name, value in values.items():
        metric, _, labels = name.removesuffix("}").partition("{")
        yield {
            "series": f'{metric}{{job="fieldpass",instance="{node}",{labels}}}',
            "values": " ".join(str(value(t) if callable(value) else value) for t in times),
        }


@pytest.mark.parametrize(("firing", "both", "one", "step"), CASES)
def test_exactly_these_alerts_fire(tmp_path, firing, both, one, step):
    times = range(0, (max(firing) + 1) * step, step)
    test = {
        "interval": f"{step}s",
        "input_series": [*series("a", HEALTHY | both, times), *series("b", HEALTHY | both | one, times)],
        "promql_expr_test": [
            {
                "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
                "eval_time": f"{at * step}s",
                "exp_samples": [
                    {"labels": f'{{alertname="Fieldpass{name}"}}', "value": 1} for name in names.split()
                ],
            }
            for at, names in firing.items()
        ],
    }
    file = tmp_path / "test.yml"
    rules = [str(DEPLOY / "alerts.yml")]
    file.write_text(json.dumps({"rule_files": rules, "evaluation_interval": f"{step}s", "tests": [test]}))
    run(tool("promtool"), "test", "rules", file)


def test_every_alert_has_a_case():
    fired = {f"Fieldpass{name}" for each in CASES for at in each.values[0].values() for name in at.split()}
    assert fired == set(SEVERITIES)


def test_the_runbook_has_every_alert_at_its_severity():
    runbook = (DEPLOY.parent / "docs/runbook.md").read_text()
    assert dict(re.findall(r"\| `(Fieldpass\w+)` \| (\w+) \|", runbook)) == SEVERITIES
