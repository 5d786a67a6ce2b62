"""An approved customer, and the steps that tests of invoices are made of."""

from datetime import datetime

from coinslot.api.notifier.v1.events_pb2 import MailRequested
from tests.clock import eventually
from tests.stack import ok

RESOURCES = "/api/v1/resources"


async def administer(stack, path):
    return await (await stack.sign_in_admin()).post(f"/api/v1/admin/{path}")


class Studio:
    def __init__(self, stack, user):
        self.stack, self.user = stack, user

    @classmethod
    async def approved(cls, stack):
        user = await stack.sign_in()
        ok(await administer(stack, f"customers/{user.id}/approve"))
        return cls(stack, user)

    async def create(self, plan="metered"):
        response = await self.user.post(RESOURCES, json={"plan": plan})
        if response.is_success:
            self.path = f"{RESOURCES}/{response.json()['resource']['id']}"
        return response

    async def reserve(self, plan="metered"):
        ok(await self.create(plan))
        await self.slot_is("active")

    async def change(self, action, status, **fields):
        ok(await self.user.post(f"{self.path}/{action}", json=fields))
        await self.slot_is(status)

    async def slot_is(self, status, in_sync=True):
        async def there():
            slot = ok(await self.user.get(self.path))["resource"]
            settled = slot["in_sync"] if in_sync else slot["sync_error"]
            return slot["status"] == status and settled and slot

        return await eventually(there)

    async def preview(self):
        return ok(await self.user.get("/api/v1/invoicing/preview"))

    async def end_period(self):
        self.stack.clock.move_to(datetime.fromisoformat((await self.preview())["period_ends_at"]))

    async def invoice(self, **expected):
        """The newest, once it is as expected. Time creeps on, for the work that polls."""

        async def there():
            self.stack.clock.advance(2)
            found = ok(await self.user.get("/api/v1/invoices"))["invoices"]
            return found and expected.items() <= found[0].items() and found[0]

        return await eventually(there)

    async def mails(self, template):
        return [
            mail for mail in await self.stack.events(MailRequested) if mail.template == template
        ]
