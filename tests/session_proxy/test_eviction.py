import pytest

from coinslot.api.auth.v1.events_pb2 import UserDeleted, UserSuspended
from tests.session_proxy.phone import Phone, row_reaches


@pytest.mark.parametrize("event", [UserSuspended, UserDeleted])
async def test_a_user_who_is_shut_out_loses_their_session_and_pays_for_its_use(stack, event):
    phone, bystander = await Phone.warm(stack), await Phone.warm(stack)
    stack.clock.advance(7)
    await phone.keepalive()
    auth = stack.hosts["auth"]
    async with auth.database.transaction() as tx:
        await auth.outbox.publish(tx, event(user_id=phone.user.id), event(user_id=phone.user.id))
    row = await row_reaches(stack, phone.id, "settled AND NOT holds_slot")
    assert row["charged_milli"] == 7000
    assert (await bystander.status())["billing_state"] == "active"
