import re
import subprocess
from pathlib import Path

import pytest
import typer.main
import yaml

from coinslot.cli import app
from tests.programs import program

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
ALERTS = [
    r["alert"] for r in yaml.safe_load((DEPLOY / "alerts.yaml").read_text())["groups"][0]["rules"]
]


def promtool(*arguments):
    command = [program("promtool"), *arguments]
    return subprocess.run(command, cwd=DEPLOY, capture_output=True, text=True)


@pytest.mark.server
@pytest.mark.long
def test_each_alert_fires_when_it_should_and_only_then():
    cases = [
        case["name"] for case in yaml.safe_load((DEPLOY / "alerts.test.yaml").read_text())["tests"]
    ]
    for alert in ALERTS:
        assert {case.split(" when ")[0] for case in cases} >= {
            f"{alert} fires",
            f"{alert} is quiet",
        }
    result = promtool("test", "rules", "alerts.test.yaml")
    assert result.returncode == 0, result.stdout + result.stderr


def test_prometheus_accepts_its_configuration():
    result = promtool("check", "config", "prometheus.yaml")
    assert result.returncode == 0, result.stdout + result.stderr


def test_each_alert_has_a_runbook():
    sections = re.split(r"^## ", (DEPLOY / "runbooks.md").read_text(), flags=re.MULTILINE)[1:]
    assert [section.split()[0] for section in sections] == ALERTS
    for section in sections:
        assert re.findall(r"\*\*(\w+)\.\*\*", section) == ["Symptoms", "Checks", "Actions"]


def test_each_command_that_a_runbook_or_the_manual_names_exists():
    pages = [DEPLOY / "runbooks.md", ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    named = re.compile(r"(?:`|^|\$ |-- )coinslot((?: [a-z][a-z-]*)+)", re.MULTILINE)
    commands = [(page.name, words) for page in pages for words in named.findall(page.read_text())]
    assert len(commands) > 30
    root = typer.main.get_command(app)
    for page, words in commands:
        command = root
        for word in words.split():
            if hasattr(command, "commands"):
                assert word in command.commands, f"{page}: coinslot{words}"
                command = command.commands[word]
