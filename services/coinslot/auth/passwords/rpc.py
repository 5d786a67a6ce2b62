from dataclasses import dataclass

from coinslot.api.auth.v1 import passwords_pb2 as pb
from coinslot.api.auth.v1.auth_pb2 import SignIn
from coinslot.auth.accounts.enrolment import invite_digest
from coinslot.auth.passwords.passwords import Passwords
from coinslot.chassis.rpc.call import Call


@dataclass
class PasswordRpc:
    passwords: Passwords

    async def sign_up(self, request: pb.SignUpRequest, call: Call) -> SignIn:
        invite = invite_digest(request.beta_invite)
        return await self.passwords.sign_up(
            request.email, request.password, invite, call.address, request.guest_token
        )

    async def login(self, request: pb.LoginRequest, call: Call) -> SignIn:
        invite = invite_digest(request.beta_invite)
        return await self.passwords.log_in(
            request.email, request.password, invite, call.address, request.guest_token
        )

    async def verify_email(
        self, request: pb.VerifyEmailRequest, call: Call
    ) -> pb.VerifyEmailResponse:
        invite, bearer = invite_digest(request.beta_invite), call.metadata.get("authorization", "")
        await self.passwords.verify(request.token, request.password, invite, call.address, bearer)
        return pb.VerifyEmailResponse()

    async def resend_verification(
        self, _request: pb.ResendVerificationRequest, call: Call
    ) -> pb.ResendVerificationResponse:
        await self.passwords.resend_verification(call.user_id)
        return pb.ResendVerificationResponse()

    async def forgot_password(
        self, request: pb.ForgotPasswordRequest, _: Call
    ) -> pb.ForgotPasswordResponse:
        await self.passwords.forgot(request.email)
        return pb.ForgotPasswordResponse()

    async def reset_password(
        self, request: pb.ResetPasswordRequest, _: Call
    ) -> pb.ResetPasswordResponse:
        invite = invite_digest(request.beta_invite)
        await self.passwords.reset(request.token, request.password, invite)
        return pb.ResetPasswordResponse()
