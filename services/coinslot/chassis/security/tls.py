"""Optional mutual TLS between the gateway and the services.

All hold one certificate, which says that they belong to this deployment. Which service is calling
is its credential's to say.
"""

import ssl
from dataclasses import dataclass
from pathlib import Path

import grpc

from coinslot.chassis.errors import SetupError

# The DNS name that the certificate must have, whatever address a service is reached at.
NAME = "coinslot"
# As cert-manager and `kubectl create secret tls` name them.
CERTIFICATE, KEY, AUTHORITY = "tls.crt", "tls.key", "ca.crt"


@dataclass(frozen=True, repr=False)
class Tls:
    certificate: bytes
    key: bytes
    authority: bytes

    @classmethod
    def read(cls, folder: Path | None) -> "Tls | None":
        if folder is None:
            return None
        try:
            return cls(*((folder / name).read_bytes() for name in (CERTIFICATE, KEY, AUTHORITY)))
        except OSError as error:
            raise SetupError(f"COINSLOT_TLS_DIR: {error.filename}: {error.strerror}.") from None

    def for_server(self) -> grpc.ServerCredentials:
        return grpc.ssl_server_credentials(
            [(self.key, self.certificate)], self.authority, require_client_auth=True
        )

    def for_client(self) -> grpc.ChannelCredentials:
        return grpc.ssl_channel_credentials(self.authority, self.key, self.certificate)


def http_server_context(folder: Path) -> ssl.SSLContext:
    """As `Tls.for_server`, for a server that is not gRPC."""
    try:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=folder / AUTHORITY)
        context.load_cert_chain(folder / CERTIFICATE, folder / KEY)
    except OSError as error:
        raise SetupError(f"COINSLOT_TLS_DIR: {error.strerror}.") from None
    context.verify_mode = ssl.CERT_REQUIRED
    return context
