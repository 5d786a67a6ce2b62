"""Tiers, grants and usage as protobuf."""

from datetime import datetime
from typing import Any

from google.protobuf.struct_pb2 import Struct

from coinslot.api.entitlement.v1 import tiers_pb2 as pb
from coinslot.api.entitlement.v1.entitlement_pb2 import TierLimits
from coinslot.api.ledger.v1.allowances_pb2 import AccountUsage
from coinslot.catalog import UNLIMITED, Catalog, Tier, milli
from coinslot.chassis.rpc.wire import moment, timestamp
from coinslot.entitlement import fields
from coinslot.entitlement.tiers.rules import Entitlements, Reason, TierGrant

_GIVEN_BY_ADMINS = (Reason.ADMIN, Reason.ENTERPRISE_CONTRACT, Reason.PURCHASE)


def admin_reason(text: str) -> Reason:
    """The reason that an administrator's request gives for a grant."""
    words = "_".join(text.replace("-", " ").split())
    return Reason(fields.one_of(_GIVEN_BY_ADMINS, words or Reason.ADMIN, "reason"))


def summary(catalog: Catalog, entitlements: Entitlements) -> dict[str, Any]:
    """The fields that services and apps are both told."""
    return {
        "tier": entitlements.tier,
        "reasons": sorted(entitlements.reasons),
        "paid": entitlements.paid,
        "priority": entitlements.priority,
        "watermark_free": entitlements.watermark_free,
        "limits": _limits(entitlements.terms),
        "features": catalog.features_of(entitlements.tier),
    }


def tier(catalog: Catalog, name: str) -> pb.Tier:
    terms, features = catalog.tiers[name], Struct()
    features.update(catalog.features_of(name))
    return pb.Tier(
        name=name,
        limits=_limits(terms),
        features=features,
        priority=terms.priority,
        watermark_free=terms.watermark_free,
        allowances=(
            pb.TierAllowance(
                unit=unit,
                amount=None if amount == UNLIMITED else float(amount),
                unlimited=amount == UNLIMITED,
                period=catalog.units[unit].period,
            )
            for unit, amount in terms.allowances.items()
        ),
    )


def grant(given: TierGrant) -> pb.TierGrant:
    return pb.TierGrant(
        id=str(given.id),
        tier=given.tier,
        reason=given.reason,
        created_at=timestamp(given.created_at),
        expires_at=timestamp(given.expires_at),
    )


def subscription(bought: TierGrant, now: datetime) -> pb.Subscription:
    return pb.Subscription(
        id=str(bought.id),
        provider=bought.provider,
        product=bought.product,
        tier=bought.tier,
        status=bought.standing_at(now),
        period_end=timestamp(bought.period_end),
        cancel_at_period_end=bought.cancel_at_period_end,
    )


def usage(account: AccountUsage) -> pb.UnitUsage:
    amounts, balance = [allowance.amount_milli for allowance in account.allowances], account.balance
    unlimited = milli(UNLIMITED) in amounts
    return pb.UnitUsage(
        unit=balance.unit,
        allowance=None if unlimited else sum(amounts) / 1000,
        used=account.used_milli / 1000,
        remaining=None if unlimited else balance.available_milli / 1000,
        unlimited=unlimited,
        resets_at=timestamp(moment(balance, "resets_at")),
        held=balance.held_milli / 1000,
        debt=balance.debt_milli / 1000,
    )


def _limits(terms: Tier) -> TierLimits:
    return TierLimits(
        max_projects=terms.max_projects,
        storage_bytes=terms.storage,
        export_retention_days=terms.export_retention_days,
        ai_director=terms.ai_director,
        support=terms.support,
    )
