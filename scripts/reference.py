"""Writes what derives from the settings classes: their reference, and the chart's view of them.

A setting's description is the comment above it.
"""

import inspect
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from pydantic import SecretStr
from pydantic.fields import FieldInfo

from coinslot.chassis import host, registry, settings
from coinslot.console.settings import ConsoleSettings
from coinslot.gateway.settings import GatewaySettings
from scripts.chart_schema import values_schema

ROOT = Path(__file__).parent.parent
CHART = ROOT / "charts" / "coinslot"

# Which of the chart's Secrets holds a setting. The first match wins.
_KEPT_IN = {
    "keys": r"SECRET_KEY|SERVICE_KEY|SERVICE_PUBLIC_KEYS",
    "database": r"DATABASE_URL",
    "nats": r"NATS_URL",
    "storage": r"S3_.*",
    "providers": r".*",
}
# Settings with the URL of a server that we call. The other URLs are ours, or are for browsers.
_DIALLED = r"(?!.*(PUBLIC|CALLBACK|AUTHORIZE)_URL).*_URL|.*_OIDC_PROVIDERS"
_INTRODUCTION = """\
# Settings

Settings are environment variables. Each process checks its own at start, and stops with one line
that names those at fault. An empty value counts as unset, and a list is separated by commas.
`make reference` writes this page from the code. The `OTEL_*` variables are in
[Observability](observability.md).
"""


@dataclass(frozen=True)
class Setting:
    name: str
    field: FieldInfo
    description: str
    declared_in: type

    @property
    def secret(self) -> bool:
        # The public keys are no secret, but they come with the keys that are.
        return "SecretStr" in str(self.field.annotation) or self.name.endswith("PUBLIC_KEYS")

    @property
    def kept_in(self) -> str:
        bare = self.name.removeprefix(settings.PREFIX)
        return next(name for name, pattern in _KEPT_IN.items() if re.fullmatch(pattern, bare))

    @property
    def egress_list(self) -> str | None:
        """The list under the chart's `networkPolicy` that must allow this setting's servers."""
        if not re.fullmatch(_DIALLED, self.name):
            return None
        return self.kept_in if self.kept_in in ("database", "nats") else "outside"

    @property
    def needed_in_chart(self) -> bool:
        # Pods share no folder, so they need a bucket.
        bucket = re.search("_S3_(BUCKET|URL|.*KEY.*)", self.name)
        return self.field.is_required() or bool(bucket)

    def row(self) -> str:
        value = self.field.get_default(call_default_factory=True)
        if self.field.is_required():
            default = "Required"
        elif isinstance(value, bool):
            default = "`on`" if value else "`off`"
        elif value in (None, "", [], {}, SecretStr("")):
            default = ""
        else:
            default = f"`{','.join(map(str, value)) if isinstance(value, list) else value}`"
        note = " A secret." if self.secret and self.kept_in != "keys" else ""
        return f"| `{self.name}` | {default} | {self.description}{note} |"


def settings_of(kind: type[settings.Settings]) -> list[Setting]:
    found = []
    for name, field in kind.model_fields.items():
        owner = next(c for c in kind.__mro__ if name in inspect.get_annotations(c))
        comment = re.search(rf"((?:^ +#.*\n)*)^ +{name}:", inspect.getsource(owner), re.MULTILINE)
        text = " ".join(re.findall(r"# (.*)", comment[1])) if comment else ""
        found.append(Setting(f"{settings.PREFIX}{name.upper()}", field, text, owner))
    return found


def by_process() -> dict[str, list[Setting]]:
    services = {name: host.find_service(name).settings for name in registry.SERVICES}
    kinds: dict[str, type[settings.Settings]] = {
        "gateway": GatewaySettings,
        "console": ConsoleSettings,
        **services,
    }
    return {name: settings_of(kind) for name, kind in kinds.items()}


def _page(processes: dict[str, list[Setting]]) -> str:
    shared = settings_of(settings.ServiceSettings)
    sections = {
        "Every process": [s for s in shared if s.declared_in is settings.Settings],
        "Every service": [s for s in shared if s.declared_in is not settings.Settings],
    }
    common = {setting.name for setting in shared}
    sections |= {
        name: [s for s in listed if s.name not in common] for name, listed in processes.items()
    }
    tables = [
        "\n".join(
            [f"## {title}", "", "| Setting | Default | |", "|---|---|---|", *map(Setting.row, rows)]
        )
        for title, rows in sections.items()
        if rows
    ]
    return "\n".join([_INTRODUCTION, *(f"{table}\n" for table in tables)])


def _for_chart(processes: dict[str, list[Setting]]) -> dict[str, Any]:
    components = yaml.safe_load((CHART / "files" / "components.yaml").read_text())
    reads = {name: processes[facts.get("service", name)] for name, facts in components.items()}
    reads["migrate"] = [
        setting
        for setting in settings_of(settings.DatabaseSettings)
        if setting.declared_in is not settings.Settings
    ]
    return {
        name: {
            "plain": [s.name for s in listed if not s.secret],
            "secret": {
                s.name: {"in": s.kept_in, "optional": not s.needed_in_chart}
                for s in listed
                if s.secret
            },
            "dials": {
                egress: [s.name for s in listed if s.egress_list == egress]
                for egress in sorted({s.egress_list for s in listed if s.egress_list})
            },
        }
        for name, listed in reads.items()
    }


def generated() -> dict[Path, str]:
    processes = by_process()
    plain = {s.name: s for listed in processes.values() for s in listed if not s.secret}
    schema = values_schema(
        yaml.safe_load((CHART / "values.yaml").read_text()),
        settings={name: setting.description for name, setting in plain.items()},
        required=[name for name, setting in plain.items() if setting.needed_in_chart],
    )
    for_chart = yaml.safe_dump(_for_chart(processes), sort_keys=False)
    return {
        ROOT / "docs" / "settings.md": _page(processes),
        CHART / "files" / "settings.yaml": f"# Written by `make reference`.\n{for_chart}",
        CHART / "values.schema.json": json.dumps(schema, indent=2) + "\n",
    }


if __name__ == "__main__":
    for path, text in generated().items():
        path.write_text(text)
