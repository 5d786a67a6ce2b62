"""BetaService."""

import re
from dataclasses import dataclass
from uuid import UUID

from coinslot.api.entitlement.v1 import beta_pb2 as pb
from coinslot.api.ledger.v1.allowances_pb2 import AllowanceUsage
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.paging import Page
from coinslot.chassis.errors import Invalid
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import timestamp
from coinslot.entitlement import fields
from coinslot.entitlement.beta.programme import BetaProgramme, Tester
from coinslot.entitlement.tiers import messages

_EMAIL = re.compile(r"[\w.!#$%&'*+/=?^`{|}~-]{1,64}@[\w-]+(\.[\w-]+)+")


@dataclass(frozen=True)
class BetaRpc:
    programme: BetaProgramme
    clock: Clock

    async def grant_beta(self, request: pb.GrantBetaRequest, _: Call) -> pb.GrantBetaResponse:
        expires_at = fields.future_end(request, self.clock.now())
        granted = await self.programme.grant(UUID(request.user_id), expires_at)
        return pb.GrantBetaResponse(granted=granted)

    async def bulk_grant_beta(
        self, request: pb.BulkGrantBetaRequest, _: Call
    ) -> pb.BulkGrantBetaResponse:
        user_ids = fields.user_ids(request.user_ids)
        expires_at = fields.future_end(request, self.clock.now())
        known, already = await self.programme.grant_all(user_ids, expires_at)
        return pb.BulkGrantBetaResponse(
            granted=len(known) - already,
            already_testers=already,
            unknown_user_ids=(str(user_id) for user_id in user_ids if user_id not in known),
        )

    async def revoke_beta(self, request: pb.RevokeBetaRequest, call: Call) -> pb.RevokeBetaResponse:
        if revoked := await self.programme.revoke(UUID(request.user_id)):
            call.before = messages.grant(revoked)
        return pb.RevokeBetaResponse(revoked=bool(revoked))

    async def invite_to_beta(
        self, request: pb.InviteToBetaRequest, call: Call
    ) -> pb.InviteToBetaResponse:
        email = request.email.strip()
        if not _EMAIL.fullmatch(email):
            raise Invalid("email must be an address such as name@example.com.", field="email")
        outcome = await self.programme.invite(email)
        if isinstance(outcome, UUID):
            call.affected_user_id = str(outcome)
            return pb.InviteToBetaResponse(status="granted", user_id=str(outcome))
        return pb.InviteToBetaResponse(status="invited", expires_at=timestamp(outcome))

    async def list_testers(self, request: pb.ListTestersRequest, _: Call) -> pb.ListTestersResponse:
        testers, cursor = await self.programme.testers(Page.of(request.cursor, request.limit))
        usage = await self.programme.usage([str(tester.user_id) for tester in testers])
        listed = (_message(tester, usage[str(tester.user_id)]) for tester in testers)
        return pb.ListTestersResponse(testers=listed, next_cursor=cursor)


def _message(tester: Tester, usage: dict[str, AllowanceUsage]) -> pb.Tester:
    return pb.Tester(
        user_id=str(tester.user_id),
        email=tester.email or "",
        granted_at=timestamp(tester.granted_at),
        expires_at=timestamp(tester.expires_at),
        usage=(
            pb.BetaUsage(
                unit=unit,
                allowance=allowance.amount_milli / 1000,
                used=allowance.used_milli / 1000,
                remaining=allowance.remaining_milli / 1000,
                resets_at=allowance.resets_at,
            )
            for unit, allowance in usage.items()
        ),
    )
