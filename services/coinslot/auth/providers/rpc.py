from dataclasses import dataclass

from coinslot.api.auth.v1 import providers_pb2 as pb
from coinslot.api.auth.v1.auth_pb2 import SignIn
from coinslot.auth.accounts.enrolment import invite_digest
from coinslot.auth.accounts.guest_sign_ins import GuestSignIns
from coinslot.auth.providers.apple_notifications import AppleNotifications, Notification
from coinslot.auth.providers.apple_tokens import AppleTokens
from coinslot.auth.providers.google_redirect import GoogleRedirect
from coinslot.auth.providers.issuers import APPLE, GOOGLE, SUPABASE
from coinslot.auth.providers.linking import Linking
from coinslot.auth.providers.verifier import IdentityVerifier
from coinslot.chassis.errors import NotFound
from coinslot.chassis.rpc.call import Call

_WithToken = pb.SignInWithGoogleRequest | pb.SignInWithSupabaseRequest | pb.SignInWithOidcRequest


class NotConfigured(NotFound):
    code = "PROVIDER_NOT_CONFIGURED"
    default_detail = "This way of signing in is not set up on this server."


@dataclass
class ProviderRpc:
    verifiers: dict[str, IdentityVerifier]
    linking: Linking
    guests: GuestSignIns
    apple_tokens: AppleTokens
    apple_notifications: AppleNotifications
    google_redirect: GoogleRedirect | None

    async def sign_in_with_apple(self, request: pb.SignInWithAppleRequest, _: Call) -> SignIn:
        verifier = self._verifier(APPLE)
        identity, claims = await verifier.identify(request.identity_token, request.nonce)
        guest_id = await self.guests.guest_of(request.guest_token)
        token = await self.apple_tokens.obtain(request.authorization_code.strip(), claims)
        return await self.linking.sign_in(
            identity, invite_digest(request.beta_invite), guest_id, token
        )

    async def sign_in_with_google(self, request: pb.SignInWithGoogleRequest, _: Call) -> SignIn:
        return await self._sign_in(GOOGLE, request, request.nonce)

    async def sign_in_with_supabase(self, request: pb.SignInWithSupabaseRequest, _: Call) -> SignIn:
        return await self._sign_in(SUPABASE, request)

    async def sign_in_with_oidc(self, request: pb.SignInWithOidcRequest, _: Call) -> SignIn:
        route = f"oidc/{request.provider.lower()}"
        return await self._sign_in(route, request, request.nonce)

    async def start_google_redirect(
        self, request: pb.StartGoogleRedirectRequest, call: Call
    ) -> pb.StartGoogleRedirectResponse:
        invite = invite_digest(request.beta_invite)
        url = await self._flow().start(
            request.redirect_uri, request.state, request.code_challenge, invite
        )
        _redirect(call, url)
        return pb.StartGoogleRedirectResponse()

    async def return_from_google(
        self, request: pb.ReturnFromGoogleRequest, call: Call
    ) -> pb.ReturnFromGoogleResponse:
        _redirect(call, await self._flow().come_back(request.state, request.code, request.error))
        return pb.ReturnFromGoogleResponse()

    async def finish_google_redirect(
        self, request: pb.FinishGoogleRedirectRequest, _: Call
    ) -> SignIn:
        flow, guest_id = self._flow(), await self.guests.guest_of(request.guest_token)
        return await flow.finish(request.code, request.code_verifier, guest_id)

    async def receive_apple_notification(
        self, request: pb.ReceiveAppleNotificationRequest, _: Call
    ) -> pb.ReceiveAppleNotificationResponse:
        claims = await self._verifier(APPLE).signed_claims(request.payload)
        await self.apple_notifications.handle(Notification.of(claims))
        return pb.ReceiveAppleNotificationResponse()

    async def _sign_in(self, route: str, request: _WithToken, nonce: str = "") -> SignIn:
        identity, _ = await self._verifier(route).identify(request.identity_token, nonce)
        guest_id = await self.guests.guest_of(request.guest_token)
        return await self.linking.sign_in(identity, invite_digest(request.beta_invite), guest_id)

    def _verifier(self, route: str) -> IdentityVerifier:
        if route not in self.verifiers:
            raise NotConfigured
        return self.verifiers[route]

    def _flow(self) -> GoogleRedirect:
        if self.google_redirect is None:
            raise NotConfigured
        return self.google_redirect


def _redirect(call: Call, url: str) -> None:
    call.answer_with(302)
    call.reply_headers |= {"location": url, "cache-control": "no-store"}
