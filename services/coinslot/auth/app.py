"""Wiring: settings in, servicers and background loops out."""

from datetime import timedelta
from functools import partial

from coinslot import catalog
from coinslot.api.auth.v1.events_pb2 import AdminActed
from coinslot.api.auth.v1.user_data_pb2_grpc import UserDataServiceStub
from coinslot.api.entitlement.v1.entitlement_pb2_grpc import EntitlementServiceStub
from coinslot.api.payments.v1.guests_pb2_grpc import GuestServiceStub
from coinslot.auth import expiry, root_secret, user_data
from coinslot.auth.accounts.enrolment import Enrolment
from coinslot.auth.accounts.export import UserExportRpc
from coinslot.auth.accounts.guest_sign_ins import GuestSignIns
from coinslot.auth.accounts.guests import Guests
from coinslot.auth.accounts.lifecycle import Lifecycle
from coinslot.auth.accounts.rpc import UserAdminRpc, UserRpc
from coinslot.auth.administration import audit_log
from coinslot.auth.administration.administrators import AdminLogin
from coinslot.auth.administration.rpc import AdministratorRpc, AuditLogRpc
from coinslot.auth.api_keys.api_keys import ApiKeys
from coinslot.auth.api_keys.rpc import ApiKeyRpc, CredentialRpc
from coinslot.auth.api_keys.server_tokens import ServerTokenRpc
from coinslot.auth.imports.batches import BatchImport
from coinslot.auth.imports.rows import RowRules, provider_names
from coinslot.auth.imports.rpc import UserImportRpc
from coinslot.auth.passwords.hashing import Hasher
from coinslot.auth.passwords.links import Links
from coinslot.auth.passwords.pages import MailPageRpc
from coinslot.auth.passwords.passwords import Passwords
from coinslot.auth.passwords.rpc import PasswordRpc
from coinslot.auth.passwords.throttle import Throttle
from coinslot.auth.policy.rpc import PolicyRpc, RateLimitRpc
from coinslot.auth.providers import issuers
from coinslot.auth.providers.apple_notifications import AppleNotifications
from coinslot.auth.providers.apple_tokens import AppleTokens
from coinslot.auth.providers.google_redirect import GoogleRedirect
from coinslot.auth.providers.linking import Linking
from coinslot.auth.providers.rpc import ProviderRpc
from coinslot.auth.providers.verifier import IdentityVerifier
from coinslot.auth.root_secret import RootSecret
from coinslot.auth.rpc import AuthRpc, SigningKeyRpc
from coinslot.auth.settings import Settings
from coinslot.auth.sign_ins.sign_ins import SignIns
from coinslot.auth.sign_ins.signing import SigningKeys
from coinslot.chassis.host import Host, Service
from coinslot.chassis.registry import SERVICES
from coinslot.chassis.rpc.user_data import UserDataRpc
from coinslot.chassis.security.sealing import Sealer


async def wire(host: Host, settings: Settings) -> None:
    database, outbox, clock = host.database, host.outbox, host.clock
    sealer = Sealer(settings.secret_key)
    longest_token = max(settings.access_token_seconds, settings.admin_session_seconds)
    signing_keys = SigningKeys(sealer, timedelta(seconds=longest_token), clock)
    async with database.transaction() as tx:
        secret = await root_secret.load(tx, sealer)
        await signing_keys.prepare(tx)

    sign_ins = SignIns(database, signing_keys, secret, settings, clock)
    lifecycle = Lifecycle(database, outbox)
    guest_sign_ins = GuestSignIns(database, outbox, sign_ins, lifecycle, clock)
    entitlement, billing = (
        host.peers.stub(EntitlementServiceStub),
        host.peers.stub(GuestServiceStub),
    )
    enrolment = Enrolment(sign_ins, outbox, guest_sign_ins, entitlement, billing, secret, clock)
    linking = Linking(database, enrolment, clock)
    hasher, throttle = host.resources.enter_context(Hasher()), Throttle(secret, clock)
    links = Links(settings.public_url, secret, sealer, clock)
    passwords = Passwords(database, outbox, enrolment, hasher, throttle, links, secret, clock)
    admin_login = AdminLogin(database, sign_ins, hasher, throttle, clock)
    api_keys = ApiKeys(sign_ins, clock)
    rules = RowRules(catalog.load(settings.catalog), provider_names(settings), enrolment.person_key)
    offers_credit = any(rules.catalog.guest_credit.values())
    guests = Guests(database, enrolment, lifecycle, settings, offers_credit, clock)
    everyone = {name: host.peers.stub(UserDataServiceStub, name) for name in SERVICES}

    host.serve("AuthService", AuthRpc(database, sign_ins, linking, lifecycle, guests))
    host.serve("ProviderService", _providers(host, settings, secret, linking, lifecycle))
    host.serve("PasswordService", PasswordRpc(passwords))
    host.serve("MailPageService", MailPageRpc(passwords))
    host.serve("UserService", UserRpc(database, lifecycle))
    host.serve("ApiKeyService", ApiKeyRpc(database, api_keys))
    host.serve("ServerTokenService", ServerTokenRpc(database, host.gate.verifier, clock))
    host.serve("PolicyService", PolicyRpc(database, clock))
    host.serve("AdministratorService", AdministratorRpc(database, admin_login, host.gate))
    host.serve("UserAdminService", UserAdminRpc(database, lifecycle, clock))
    host.serve("AuditLogService", AuditLogRpc(database))
    host.serve("CredentialAdminService", CredentialRpc(database, api_keys))
    host.serve("RateLimitService", RateLimitRpc(database, rules.catalog))
    host.serve("SigningKeyService", SigningKeyRpc(database, signing_keys))
    host.serve("UserImportService", UserImportRpc(database, BatchImport(database, outbox, rules)))
    host.serve("UserExportService", UserExportRpc(database, everyone, clock))
    host.consume(AdminActed, partial(audit_log.receive, database))
    host.background.every(timedelta(minutes=15), "sweep", partial(expiry.sweep, database, clock))
    host.background.every(timedelta(hours=1), "erase_idle_guests", guests.erase_idle)
    host.serve("UserDataService", UserDataRpc(host.database, user_data.SECTIONS))


def _providers(
    host: Host, settings: Settings, secret: RootSecret, linking: Linking, lifecycle: Lifecycle
) -> ProviderRpc:
    database, clock = host.database, host.clock
    verifiers = {
        route: IdentityVerifier(issuer, clock)
        for route, issuer in issuers.configured(settings).items()
    }
    apple_tokens = AppleTokens(database, secret.sealer(), settings, clock)
    if settings.apple_private_key:
        host.background.repeat("revoke_apple_tokens", apple_tokens.revoke_next)
    redirect = None
    if client_secret := settings.google_web_client_secret:
        redirect = GoogleRedirect(
            database,
            verifiers[issuers.GOOGLE],
            linking,
            secret,
            settings,
            client_secret.get_secret_value().strip(),
            clock,
        )
    notifications = AppleNotifications(database, host.outbox, lifecycle, clock)
    guests = linking.enrolment.guests
    return ProviderRpc(verifiers, linking, guests, apple_tokens, notifications, redirect)


SERVICE = Service("auth", Settings, wire)
