"""Wires billing-ledger."""

from coinslot.api.ledger.v1 import admin_pb2, allowances_pb2, credits_pb2, ledger_pb2
from coinslot.billing_ledger.ledger.admin_rpc import CreditsAdminRpc
from coinslot.billing_ledger.ledger.allowances_rpc import AllowanceRpc
from coinslot.billing_ledger.ledger.credits_rpc import CreditsRpc
from coinslot.billing_ledger.ledger.ledger_rpc import LedgerRpc
from coinslot.chassis.host import Host, Service
from coinslot.chassis.settings import ServiceSettings


async def wire(host: Host, _: ServiceSettings) -> None:
    host.serve(
        ledger_pb2.DESCRIPTOR.services_by_name["LedgerService"],
        LedgerRpc(host.database, host.catalog, host.clock),
    )
    host.serve(
        allowances_pb2.DESCRIPTOR.services_by_name["AllowanceService"],
        AllowanceRpc(host.database, host.clock),
    )
    host.serve(
        admin_pb2.DESCRIPTOR.services_by_name["CreditsAdminService"],
        CreditsAdminRpc(host.database, host.catalog, host.clock),
    )
    host.serve(
        credits_pb2.DESCRIPTOR.services_by_name["CreditsService"],
        CreditsRpc(host.database, host.catalog, host.clock),
    )


SERVICE = Service("billing-ledger", ServiceSettings, wire)
