"""Checks a row of an import. A cause never quotes the row, because it goes into the audit log."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from uuid import uuid4

from coinslot.api.auth.v1.imports_pb2 import ImportRow
from coinslot.auth.accounts.imported_users import ImportedUser
from coinslot.auth.accounts.users import valid_email
from coinslot.auth.providers import issuers
from coinslot.auth.providers.verifier import is_subject
from coinslot.auth.settings import Settings
from coinslot.catalog import Catalog
from coinslot.chassis.errors import Invalid
from coinslot.chassis.rpc.wire import moment
from coinslot.chassis.security import emails

_MAX_AMOUNT = 10**12


def provider_names(settings: Settings) -> dict[str, str]:
    """Maps each name that a row may give a provider to the name that its identities have."""
    built_in = [issuers.APPLE, issuers.GOOGLE, issuers.SUPABASE]
    names = {name: name for name in built_in + (["mock"] if settings.development else [])}
    for route, issuer in issuers.configured(settings).items():
        for name in (route.removeprefix("oidc/"), route, issuer.name):
            names.setdefault(name.lower(), issuer.name)
    return names


@dataclass(frozen=True)
class RowRules:
    catalog: Catalog
    providers: Mapping[str, str]
    person_key: Callable[[str, str], str]

    def email_key(self, email: str) -> str:
        return self.person_key("email", emails.canonical(email))

    def checked(self, row: ImportRow) -> ImportedUser:
        email = valid_email(row.email) if row.email.strip() else None
        provider, subject = self._identity(row)
        if not (email or subject):
            raise Invalid("The row needs an email, or a provider and a subject.")
        customer = row.stripe_customer.strip() or None
        if customer and not re.fullmatch(r"cus_\w{1,250}", customer, re.ASCII):
            raise Invalid("stripe_customer must be a customer's id, which starts with cus_.")
        tier = self._tier(row)
        return ImportedUser(
            id=uuid4(),
            email_key=email and self.email_key(email),
            subject_key=subject and self.person_key(provider, subject),
            email=email,
            provider=provider,
            subject=subject,
            tier=tier,
            tier_ends_at=moment(row, "tier_ends_at") if tier else None,
            stripe_customer=customer,
            credits_milli=self._credits_milli(row),
        )

    def _identity(self, row: ImportRow) -> tuple[str, str | None]:
        provider, subject = row.provider.strip().lower().rstrip("/"), row.subject.strip()
        # Other systems list a password as a provider too.
        if provider in ("email", "password") or not (provider or subject):
            return "", None
        if provider not in self.providers:
            known = sorted(name for name in self.providers if "/" not in name)
            raise Invalid(f"provider must be one of {', '.join(known)}.")
        if not is_subject(subject):
            raise Invalid("subject must be the provider's id for the person.")
        return self.providers[provider], subject

    def _tier(self, row: ImportRow) -> str:
        tier = row.tier.strip().lower()
        if tier and tier not in self.catalog.tiers:
            raise Invalid(f"tier must be one of {', '.join(self.catalog.tiers)}.")
        # Everyone has the default tier, and a grant of it would count as paid.
        return "" if tier == self.catalog.default_tier else tier

    def _credits_milli(self, row: ImportRow) -> dict[str, int]:
        found = {}
        for name, amount in row.credits.items():
            unit = self.catalog.unit_named(name)
            if not 0 <= amount <= _MAX_AMOUNT:
                raise Invalid(f"{unit} must be from 0 to {_MAX_AMOUNT:,}.")
            if amount_milli := round(amount * 1000):
                found[unit] = amount_milli
        return found
