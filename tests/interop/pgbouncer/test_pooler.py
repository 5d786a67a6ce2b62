import os
import signal

import pytest

from coinslot.chassis import registry
from coinslot.chassis.db import schema
from coinslot.chassis.db.database import Database
from coinslot.chassis.errors import SetupError, Unavailable
from tests.chassis.standby import ask
from tests.deploy.cluster import tls_secret
from tests.processes import Up, coinslot
from tests.stack import ok

SCHEMAS = """
    SELECT coalesce(array_agg(DISTINCT schemaname::text), '{}') FROM pg_tables
    WHERE schemaname NOT IN ('pg_catalog', 'information_schema')
"""


async def test_the_stack_migrates_and_runs_in_session_mode(pgbouncer, database_url, tmp_path):
    url = await pgbouncer(pool_mode="session", default_pool_size=150, max_client_conn=150)
    async with Up(tmp_path / "data", COINSLOT_DATABASE_URL=url) as up:
        user = await up.sign_in()
        assert ok(await user.get("/credits/balance"))["balance_seconds"] == 600
        status, output = await coinslot("ledger", "verify", COINSLOT_DATABASE_URL=url)
        assert status == 0, output
    own = {service.replace("-", "_") for service in registry.SERVICES}
    assert set(await ask(database_url, SCHEMAS)) == own


@pytest.mark.parametrize("round_robin", [0, 1])
@pytest.mark.parametrize("mode", ["transaction", "statement"])
async def test_a_mode_that_shares_sessions_is_refused_before_anything_is_made(
    pgbouncer, database_url, mode, round_robin
):
    url = await pgbouncer(pool_mode=mode, server_round_robin=round_robin)
    # The second try meets a pool that has idle connections.
    for _ in range(2):
        with pytest.raises(SetupError, match="pool_mode to session"):
            await schema.migrate(url, "auth")
    assert await ask(database_url, SCHEMAS) == []


async def test_a_frozen_process_behind_it_is_told_from_a_slow_one(pgbouncer):
    async with Database(await pgbouncer(), "auth", timeout_seconds=0) as database:
        [(pid, _)] = await database.fetch("SELECT pg_backend_pid(), pg_sleep(4)")
        os.kill(pid, signal.SIGSTOP)
        try:
            with pytest.raises(Unavailable):
                await database.fetch("SELECT 1")
            assert await database.reachable()
        finally:
            os.kill(pid, signal.SIGCONT)


async def test_tls_with_the_systems_authorities(pgbouncer, tmp_path, monkeypatch):
    files = tls_secret("localhost")
    url = await pgbouncer(
        client_tls_sslmode="require",
        client_tls_cert_file=files["tls.crt"],
        client_tls_key_file=files["tls.key"],
    )
    by_address = url.replace("sslmode=disable", "sslrootcert=system")
    by_name = by_address.replace("127.0.0.1", "localhost")
    with pytest.raises(SetupError, match="certificate verify failed"):
        await schema.migrate(by_name, "auth")

    (tmp_path / "system.pem").write_bytes(files["ca.crt"])
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "system.pem"))
    with pytest.raises(SetupError, match="mismatch"):
        await schema.migrate(by_address, "auth")
    await schema.migrate(by_name, "auth")
