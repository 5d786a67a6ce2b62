"""Runs the files of clients/typescript/test against a stack."""

import pytest

from tests.clients.typescript import SOURCE, run_tests, succeeds

pytestmark = pytest.mark.long


@pytest.mark.parametrize("name", ["server", "user", "events"])
async def test_the_packed_client_works_in_node(node_project, name, stack, admin, api_key):
    url = stack.gateway.url
    await run_tests(node_project, name, url=url, apiKey=api_key, adminToken=admin.token)


async def test_the_packed_types_accept_right_calls_and_refuse_wrong_ones(node_project):
    options = ["--strict", "--noEmit", "--module", "nodenext", "--target", "es2022"]
    await succeeds(node_project, SOURCE / "node_modules/.bin/tsc", *options, "test/types.ts")


def test_the_lock_file_names_no_registry():
    assert '"resolved"' not in (SOURCE / "package-lock.json").read_text()
