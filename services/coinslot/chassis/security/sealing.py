"""Encrypts the secrets that a service must store and read back, under `COINSLOT_SECRET_KEY`."""

import base64
import hashlib
from typing import Annotated

from cryptography.fernet import Fernet, InvalidToken, MultiFernet
from pydantic import AfterValidator, SecretStr

from coinslot.chassis.errors import SetupError

_MIN_KEY_LENGTH = 32


def _keys(setting: SecretStr) -> list[str]:
    return [key.strip() for key in setting.get_secret_value().split(",")]


def _long_enough(setting: SecretStr) -> SecretStr:
    if min(map(len, _keys(setting))) < _MIN_KEY_LENGTH:
        raise ValueError(f"must have at least {_MIN_KEY_LENGTH} random characters")
    return setting


# A comma-separated list: the first key seals, and any of them opens.
SecretKey = Annotated[SecretStr, AfterValidator(_long_enough)]


class Sealer:
    def __init__(self, setting: SecretStr) -> None:
        digests = [hashlib.sha256(key.encode()).digest() for key in _keys(setting)]
        self._cipher = MultiFernet([Fernet(base64.urlsafe_b64encode(d)) for d in digests])

    def seal(self, secret: bytes) -> bytes:
        return self._cipher.encrypt(secret)

    def open(self, sealed: bytes) -> bytes:
        try:
            return self._cipher.decrypt(sealed)
        except InvalidToken:
            raise SetupError(
                "COINSLOT_SECRET_KEY is not the key that this database's secrets were sealed with."
            ) from None
