"""One user's account, through LedgerService, with defaults for what a test doesn't care about."""

from uuid import uuid4

from coinslot.api.ledger.v1 import ledger_pb2 as pb
from coinslot.api.ledger.v1.allowances_pb2 import SetAllowancesRequest
from coinslot.api.ledger.v1.allowances_pb2_grpc import AllowanceServiceStub
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub


def amounts(balance):
    return balance.available_milli, balance.held_milli, balance.debt_milli


class Client:
    def __init__(self, stack, user_id=None, unit="pages"):
        self.stub = stack.stub(LedgerServiceStub)
        self._stack = stack
        self.user_id = str(user_id or uuid4())
        self.unit = unit

    @property
    def allowances(self):
        return self._stack.stub(AllowanceServiceStub, "entitlement")

    async def call(self, rpc, **fields):
        request_type = getattr(pb, f"{rpc}Request")
        defaults = {"user_id": self.user_id, "unit": self.unit, "idempotency_key": str(uuid4())}
        known = request_type.DESCRIPTOR.fields_by_name
        fields = {name: value for name, value in defaults.items() if name in known} | fields
        return await getattr(self.stub, rpc)(request_type(**fields))

    async def balance(self):
        [balance] = (await self.call("GetBalances")).balances
        return balance

    async def standing(self):
        """Available, held and owed."""
        return amounts(await self.balance())

    async def grant(self, amount, kind="permanent", period=None, **fields):
        kind, period = f"GRANT_KIND_{kind.upper()}", period and f"PERIOD_{period.upper()}"
        reply = await self.call(
            "GrantCredit", amount_milli=amount, kind=kind, period=period, **fields
        )
        return reply.grant_id

    async def declare(self, version, *allowances):
        terms = [{"unit": self.unit, "period": "PERIOD_WEEK"} | each for each in allowances]
        user = {"user_id": self.user_id, "version": version, "allowances": terms}
        await self.allowances.SetAllowances(SetAllowancesRequest(users=[user]))

    async def hold(self, amount, **fields):
        return (await self.call("PlaceHold", amount_milli=amount, **fields)).hold_id

    async def debit(self, amount, **fields):
        return (await self.call("Debit", amount_milli=amount, **fields)).charge_id

    def reading(self, meter_id, used, **fields):
        defaults = {"meter_id": str(meter_id), "user_id": self.user_id, "unit": self.unit}
        return pb.Reading(used_milli=used, **defaults | fields)

    async def record(self, *readings):
        return (await self.call("RecordReadings", readings=readings)).meters
