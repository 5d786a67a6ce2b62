"""The fixtures' switch to testcontainers, as far as it goes without a Docker engine."""

from unittest.mock import Mock

import pytest
from testcontainers.community.nats import NatsContainer
from testcontainers.community.postgres import PostgresContainer
from testcontainers.core import container

from tests import infrastructure as shared


async def test_one_setting_takes_postgres_and_nats_from_containers(monkeypatch, tmp_path):
    life, urls = [], []

    def start(self):
        self._container = self.image
        life.append(f"start {self.image}")
        return self

    async def connect(url):
        urls.append(url)
        raise ConnectionRefusedError

    monkeypatch.setattr(container, "DockerClient", Mock)
    for kind in (PostgresContainer, NatsContainer):
        monkeypatch.setattr(kind, "start", start)
        monkeypatch.setattr(kind, "stop", lambda self: life.append(f"stop {self.image}"))
        monkeypatch.setattr(kind, "get_container_host_ip", lambda _: "docker.invalid")
        monkeypatch.setattr(kind, "get_exposed_port", lambda _, port: port + 1)
    monkeypatch.setattr(shared, "nats", Mock(connect=connect))
    monkeypatch.setenv("TESTCONTAINERS", " On")

    with pytest.raises(ConnectionRefusedError):
        async with shared.running(tmp_path):
            pass
    assert urls == ["nats://docker.invalid:4223"]
    assert life == ["start postgres:18", "start nats:2", "stop nats:2", "stop postgres:18"]
