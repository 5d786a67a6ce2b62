import asyncio
import gc

import pytest
import uvloop
from opentelemetry import metrics
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader

from tests import infrastructure as shared
from tests import stack as in_process
from tests.clock import ManualClock
from tests.needs import services_of
from tests.processes import Up, forget_own_settings

forget_own_settings()

# Only `make interop` runs these, by naming the folder.
collect_ignore = ["interop"]

# As in production.
asyncio.set_event_loop_policy(uvloop.EventLoopPolicy())

# The services of a `stack` share this process. Collecting many tests' garbage in the middle of one
# would stop them all for longer than their deadlines, so it is collected between tests.
gc.set_threshold(50_000, 1_000_000)


def pytest_itemcollected(item):
    for fixture, mark in (("infrastructure", "server"), ("up", "long")):
        if fixture in item.fixturenames:
            item.add_marker(mark)


def pytest_collection_finish():
    # The modules that are imported by now live for good, so the collector need not walk them.
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup():
    gc.collect(1)


@pytest.fixture(scope="session")
async def infrastructure(tmp_path_factory):
    async with shared.running(tmp_path_factory.mktemp("infrastructure")) as running:
        # Gateways outlive a test and keep the keys that they fetched, so every database starts
        # with the signing key that auth makes here.
        url = running.url_of(shared.TEMPLATE)
        settings = in_process.service_settings(running, url)
        gateway = await running.gateway(**in_process.gateway_settings(settings))
        async with in_process.Replica(running, gateway, ManualClock(), settings, ["auth"]):
            pass
        yield running


@pytest.fixture
def settings(request):
    """The values of the test's `settings` marks. Override it to add what a fixture provides."""
    marks = reversed(list(request.node.iter_markers("settings")))
    return {name: value for mark in marks for name, value in mark.kwargs.items()}


@pytest.fixture
async def stack(infrastructure, settings, request):
    services = services_of(request.node)
    async with in_process.running(infrastructure, ManualClock(), settings, services) as running:
        yield running


@pytest.fixture(scope="session")
async def up(tmp_path_factory):
    """One `coinslot up` for the whole run. Leave it as you found it."""
    async with Up(tmp_path_factory.mktemp("up") / "data") as running:
        yield running


@pytest.fixture(scope="session")
def metric():
    """`metric(name, **labels)` is a counter's total in this process, over all tests so far."""
    reader = InMemoryMetricReader()
    metrics.set_meter_provider(MeterProvider([reader]))

    def total(name, **labels):
        data = reader.get_metrics_data()
        return sum(
            point.value
            for resource in (data.resource_metrics if data else ())
            for scope in resource.scope_metrics
            for found in scope.metrics
            if found.name == name
            for point in found.data.data_points
            if labels.items() <= dict(point.attributes).items()
        )

    return total
