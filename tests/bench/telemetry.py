"""Balance reads with traces and metrics on, at the default sampling, against both off."""

from coinslot.local.ports import LOOPBACK, free_port
from tests.bench.balance import reads
from tests.bench.rows import Row, alternately
from tests.fakes import collector as otlp
from tests.processes import Up


async def measure(folder):
    def stack(name, collector_address=None):
        telemetry = collector_address and {
            "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://{collector_address}",
            "COINSLOT_METRICS_LISTEN": f"{LOOPBACK}:{free_port()}",
        }
        return Up(folder / name, COINSLOT_RATE_LIMITS="off", **telemetry or {})

    async with (
        otlp.running() as collector,
        stack("off") as off,
        stack("on", collector.address) as on,
        stack("down", f"{LOOPBACK}:{free_port()}") as down,
    ):
        trials = [reads(up.port, [await up.sign_in()]) for up in (on, down, off)]
        traced, unheard, baseline = await alternately(*trials)
    return [
        Row("Balance read with telemetry, against none", "/s", traced, baseline, at_least=0.85),
        Row("The same with the collector down", "/s", unheard, baseline, at_least=0.85),
    ]
