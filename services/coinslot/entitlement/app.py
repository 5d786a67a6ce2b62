"""Wires the entitlement service."""

from datetime import timedelta
from functools import partial
from uuid import UUID

from coinslot.api.auth.v1.events_pb2 import ImportClaimed, UserDeleted, UserIdentified
from coinslot.api.ledger.v1.allowances_pb2_grpc import AllowanceServiceStub
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.api.payments.v1.events_pb2 import PaidTierChanged
from coinslot.catalog import load
from coinslot.chassis.host import Host, Service
from coinslot.chassis.rpc.user_data import UserDataRpc
from coinslot.chassis.security.sealing import Sealer, SecretKey
from coinslot.chassis.settings import ServiceSettings
from coinslot.entitlement import user_data
from coinslot.entitlement.beta.programme import BetaProgramme
from coinslot.entitlement.beta.rpc import BetaRpc
from coinslot.entitlement.enrolment import Enrolment
from coinslot.entitlement.flags.cache import FlagCache
from coinslot.entitlement.flags.editing import FlagEditing
from coinslot.entitlement.flags.rpc import FlagRpc
from coinslot.entitlement.plan_requests.requests import PlanRequests
from coinslot.entitlement.plan_requests.rpc import PlanRequestRpc
from coinslot.entitlement.rpc import EntitlementRpc
from coinslot.entitlement.tiers.allowances import Allowances
from coinslot.entitlement.tiers.billing import Billing
from coinslot.entitlement.tiers.granting import Granting
from coinslot.entitlement.tiers.resolver import Resolver
from coinslot.entitlement.tiers.rpc import TierRpc
from coinslot.entitlement.tiers.trial_events import announce_trials
from coinslot.entitlement.usage.ledger_batches import LedgerBatches
from coinslot.entitlement.usage.metering import Metering
from coinslot.entitlement.usage.rpc import UsageRpc
from coinslot.entitlement.usage.server_rpc import ServerRpc
from coinslot.entitlement.usage.terms_rpc import TermsRpc


class Settings(ServiceSettings):
    # Seals stored secrets, from `coinslot secrets`. In a list, the first seals and any opens.
    secret_key: SecretKey


async def wire(host: Host, settings: Settings) -> None:
    database, outbox, clock = host.database, host.outbox, host.clock
    catalog = load(settings.catalog)
    ledger = host.peers.stub(LedgerServiceStub)
    ledger_allowances = host.peers.stub(AllowanceServiceStub)
    sealer = Sealer(settings.secret_key)

    flag_cache = FlagCache(database, clock)
    resolver = Resolver(database, flag_cache, catalog, clock)
    allowances = Allowances(database, ledger_allowances, outbox, catalog, clock)
    enrolment = Enrolment(database, ledger, allowances, catalog, clock)
    granting = Granting(database, allowances, catalog, clock)
    billing = Billing(database, ledger_allowances, allowances, granting, catalog, clock)
    beta = BetaProgramme(database, ledger_allowances, allowances, outbox, sealer, catalog, clock)
    plan_requests = PlanRequests(database, allowances, outbox, catalog, clock)
    spends = LedgerBatches(ledger)
    metering = Metering(resolver, allowances, ledger, spends, catalog)
    await flag_cache.refresh()

    host.serve("EntitlementService", EntitlementRpc(enrolment, resolver))
    host.serve("UsageService", UsageRpc(metering, catalog))
    host.serve("ServerService", ServerRpc(metering, ledger, catalog, host.gate.policy.suspended))
    host.serve("TermsService", TermsRpc(metering))
    host.serve("TierService", TierRpc(granting, billing, catalog, clock))
    host.serve("BetaService", BetaRpc(beta, clock))
    host.serve("PlanRequestService", PlanRequestRpc(plan_requests, catalog, clock))
    host.serve("FlagService", FlagRpc(FlagEditing(database, flag_cache), flag_cache))
    host.consume(UserIdentified, lambda event, _: enrolment.enrol(event))
    host.consume(ImportClaimed, lambda event, _: enrolment.receive_import(event))
    host.consume(UserDeleted, lambda event, _: enrolment.erase(UUID(event.user_id)))
    host.consume(PaidTierChanged, lambda event, _: granting.apply_paid_tier(event))
    host.background.repeat("terms", resolver.reads.run_batch)
    host.background.repeat("spends", spends.together.run_batch)
    host.background.repeat("flags", flag_cache.keep_current)
    host.background.repeat("sync_due", allowances.sync_due)
    host.background.repeat("sync_catalog", allowances.sync_catalog)
    host.background.every(timedelta(hours=1), "forget_invitations", beta.forget_old_invitations)
    host.background.every(
        timedelta(minutes=1), "trials", partial(announce_trials, database, outbox)
    )
    host.serve("UserDataService", UserDataRpc(host.database, user_data.SECTIONS))


SERVICE = Service("entitlement", Settings, wire)
