"""A balance as protobuf."""

from coinslot.api.ledger.v1 import ledger_pb2 as pb
from coinslot.billing_ledger.ledger.rules.account import Balance
from coinslot.chassis.rpc.wire import timestamp


def balance_message(balance: Balance) -> pb.Balance:
    return pb.Balance(
        unit=balance.unit,
        available_milli=balance.available_milli,
        held_milli=balance.held_milli,
        debt_milli=balance.debt_milli,
        resets_at=timestamp(balance.resets_at),
        expires_at=timestamp(balance.expires_at),
    )
