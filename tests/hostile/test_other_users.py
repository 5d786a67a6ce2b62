"""Generated from the protos: each id that a user can send, in each route, is tried as another's.

A new route is covered unasked. If it has a new kind of id, or needs fields to get as far as looking
that id up, the test fails and says so.
"""

import re
from uuid import uuid4

from google.protobuf import descriptor_pool

from coinslot.api.options.v1 import options_pb2
from coinslot.chassis import contract
from tests.hostile.belongings import kind_in_path, kind_of_field
from tests.session_proxy.phone import LOOP, encoded

# Ids that only mean something among the caller's own, or that name nothing of a user's.
NOT_SHARED = {"last_event_id", "app_user_id", "product_id"}
# A good value for each field that some route can't do without.
VALUES = {
    "name": "A name",
    "filename": "a.mp4",
    "size_bytes": 10,
    "text": "Words",
    "body": "Words",
    "end_ms": 400,
    "plan": "unmetered",
    "provider": "openai",
    "model": "editor-1",
    "bpm": 120,
    "loop_audio": LOOP,
    "chunk_index": 0,
}
# And for some routes, by the end of their path.
MORE = {
    "{project_id}/edits": {"kind": "music"},
    "{edit_id}": {"kind": "music"},
    "{asset_id}/edits": {"operation": "trim"},
}


def fields_of(rpc):
    form = rpc.method.GetOptions().Extensions[options_pb2.form]
    message = (
        descriptor_pool.Default().FindMessageTypeByName(form) if form else rpc.method.input_type
    )
    return message.fields_by_name


def ids_in(rpc):
    """The kind of thing that each id of the request stands for."""
    template = rpc.route.template
    in_path = {name: kind_in_path(template, name) for name in re.findall(r"\{(\w+)\}", template)}
    names = [n for n in fields_of(rpc) if n.endswith(("_id", "_ids")) and n not in NOT_SHARED]
    return {name: kind_of_field(template, name) for name in names} | in_path


async def answer(caller, rpc, **instead):
    """The status and the body, for a request that names the caller's own things but for one."""
    template, ids = rpc.route.template, {n: caller.ids[kind] for n, kind in ids_in(rpc).items()}
    local = {"base_url": caller.model.settings()["base_url"], "url": f"{caller.model.origin}/a.mp4"}
    values = {name: value for name, value in (VALUES | local).items() if name in fields_of(rpc)}
    values |= next((more for end, more in MORE.items() if template.endswith(end)), {})
    values |= {
        name: [value] if name.endswith("_ids") else value
        for name, value in (ids | instead).items()
        if f"{{{name}}}" not in template
    }
    options = {"params": values} if rpc.route.verb in ("GET", "DELETE") else encoded("json", values)
    response = await caller.user.request(
        rpc.route.verb, template.format(**ids | instead), **options
    )
    body = re.sub(r'"support_id": ?"\w+"', "", response.text)
    for value in instead.values():
        body = body.replace(value, "")
    return response.status_code, body


def destructiveness(rpc):
    ends = rpc.route.verb == "DELETE" or rpc.route.template.endswith(("/close", "/stop"))
    return ends, -rpc.route.template.count("/"), "clips" in rpc.route.template


async def test_another_users_id_is_answered_just_as_one_that_does_not_exist(two_users):
    _, ada, bob = two_users
    rpcs = [rpc for rpc in contract.rpcs().values() if rpc.route and rpc.access.user]
    # The proxy's paths name a backend and its route, and nothing that a user owns.
    rpcs = [rpc for rpc in rpcs if not rpc.relays]
    refusals, wrong = {}, []
    for rpc in rpcs:
        for name, kind in ids_in(rpc).items():
            assert kind in bob.ids, f"Give Belongings something for {name} of {rpc.route}."
            unknown = f"cs_{uuid4().hex}" if kind == "checkout" else str(uuid4())
            refusal = refusals[rpc.name, name] = await answer(ada, rpc, **{name: unknown})
            if (foreign := await answer(ada, rpc, **{name: bob.ids[kind]})) != refusal:
                wrong.append(f"{rpc.route}, {name}: {foreign}, and not {refusal}")

    # With their own ids it must go otherwise, or that refusal was never about the id.
    for rpc in sorted(filter(ids_in, rpcs), key=destructiveness):
        own = await answer(bob, rpc)
        if own[0] == 404 or own in [refusals[rpc.name, name] for name in ids_in(rpc)]:
            wrong.append(f"{rpc.route} needs more VALUES: its owner gets {own}")
    assert wrong == []
    assert len(refusals) > 80
