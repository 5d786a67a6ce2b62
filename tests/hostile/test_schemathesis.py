"""Schemathesis on the OpenAPI document that the gateway serves: no 5xx, no reply off its schema.

`make fuzz` tries many more requests on each route than `make test-long` has time for.
"""

import asyncio
import itertools
import os
import random
from collections import Counter

import hypothesis
import pytest
import requests
import schemathesis
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks

from tests.hostile.belongings import kind_in_path, kind_of_field

pytestmark = pytest.mark.long

EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", 2))
SEED = int(os.environ.get("FUZZ_SEED", 1))
CHECKS = [
    not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_schema_conformance,
]
# They never end. Their refusals are tested with the notifier.
STREAMS = ("/api/v1/events", "/api/v1/jobs/stream")


def turn(operation):
    """What ends things comes last, and what ends the caller last of all."""
    path, method = operation.path, operation.method.upper()
    if path.endswith("/logout-everywhere") or (method, path) == ("DELETE", "/api/v1/users/me"):
        return 2, path.startswith("/api")
    ends = method == "DELETE" or path.endswith(("/close", "/stop", "/suspend", "/withdraw"))
    return ends, -path.count("/")


def with_real_ids(case, belongings, chance):
    """A random id names nothing, and the request would get no further than its 404."""
    path = case.operation.path
    for name in case.path_parameters or ():
        if chance.random() < 0.9 and (real := belongings.ids.get(kind_in_path(path, name))):
            case.path_parameters[name] = real
    for fields in (case.query, case.body):
        if isinstance(fields, dict):
            for name in fields:
                if chance.random() < 0.8 and (kind := kind_of_field(path, name)):
                    fields[name] = belongings.ids[kind]
            # The service would look these up, so they stay on loopback.
            for name in fields.keys() & {"url", "base_url"}:
                fields[name] = f"{belongings.model.origin}/{name}"
    return case


def examples_of(operation, mode):
    found = []

    @hypothesis.seed(SEED)
    @hypothesis.settings(
        # The first is always the emptiest.
        max_examples=EXAMPLES,
        phases=[hypothesis.Phase.generate],
        database=None,
        deadline=None,
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    @hypothesis.given(operation.as_strategy(generation_mode=mode))
    def collect(case):
        found.append(case)

    try:
        collect()
    except (hypothesis.errors.Unsatisfiable, schemathesis.core.control.SkipTest):
        assert mode is schemathesis.GenerationMode.NEGATIVE
    return found


def fuzz(url, document, user, admin, victim):
    """Returns the failures, and how many replies there were of each class."""
    operations = [
        result.ok() for result in schemathesis.openapi.from_dict(document).get_all_operations()
    ]
    chance, failures, replies = random.Random(SEED), {}, Counter()
    with requests.Session() as session:
        session.trust_env = False
        for operation in sorted((o for o in operations if o.path not in STREAMS), key=turn):
            # What an administrator does is done to someone else, so that the user can go on.
            token, whose = (
                (admin.token, victim) if "/admin/" in operation.path else (user.user.token, user)
            )
            cases = (examples_of(operation, mode) for mode in schemathesis.GenerationMode)
            for case in itertools.chain.from_iterable(cases):
                response = with_real_ids(case, whose, chance).call(
                    url,
                    session,
                    headers={"Authorization": f"Bearer {token}"},
                    allow_redirects=False,
                )
                replies[f"{response.status_code // 100}xx"] += 1
                try:
                    case.validate_response(response, checks=CHECKS)
                except schemathesis.core.failures.FailureGroup as group:
                    failures[operation.label] = group.message
    return failures, replies


@pytest.mark.timeout(180 + 60 * EXAMPLES)
async def test_no_request_gets_a_5xx_or_a_reply_off_its_schema(two_users):
    stack, ada, bob = two_users
    document = (await stack.http.get("/openapi.json")).json()
    admin = await stack.sign_in_admin()
    failures, replies = await asyncio.to_thread(fuzz, stack.gateway.url, document, ada, admin, bob)
    print(f"{replies.total()} requests: {dict(replies)}")
    assert not failures, "\n\n".join(f"{label}\n{text}" for label, text in failures.items())
    assert replies["2xx"] > len(document["paths"])
