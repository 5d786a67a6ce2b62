"""Signs as the App Store does, with a certificate chain that is made here."""

import base64
import itertools
from datetime import UTC, datetime, timedelta
from uuid import uuid4

import jwt
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

BUNDLE_ID = "com.example.jam"
APP_ID = 1234567890

_INTERMEDIATE_OID = "1.2.840.113635.100.6.2.1"
_LEAF_OID = "1.2.840.113635.100.6.11.1"


def milliseconds(moment):
    return int(moment.timestamp() * 1000)


def _certificate(name, issuer=None, oid=None):
    key, is_ca = ec.generate_private_key(ec.SECP256R1()), oid != _LEAF_OID
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    issuer_key, issuer_name = (issuer[0], issuer[1].subject) if issuer else (key, subject)
    usage = x509.KeyUsage(not is_ca, False, False, False, False, is_ca, is_ca, False, False)
    authority = x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer_key.public_key())
    builder = (
        x509.CertificateBuilder(issuer_name, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(datetime.now(UTC) - timedelta(days=1))
        .not_valid_after(datetime.now(UTC) + timedelta(days=3650))
        .add_extension(x509.BasicConstraints(is_ca, None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(authority, critical=False)
    )
    if oid:
        marker = x509.UnrecognizedExtension(x509.ObjectIdentifier(oid), b"\x05\x00")
        builder = builder.add_extension(marker, critical=False)
    return key, builder.sign(issuer_key, hashes.SHA256())


class FakeAppStore:
    """A transaction is a dict of Apple's fields, which a test may change before it is signed."""

    def __init__(self, clock):
        self.clock = clock
        root = _certificate("Test Root")
        intermediate = _certificate("Test Intermediate", root, _INTERMEDIATE_OID)
        self._key, leaf = _certificate("Test Signer", intermediate, _LEAF_OID)
        self.root = root[1]
        chain = [each.public_bytes(Encoding.DER) for each in (leaf, intermediate[1], self.root)]
        self._x5c = [base64.b64encode(each).decode() for each in chain]
        self._numbers = itertools.count(2_000_000_000)
        self._signatures = itertools.count()
        # Of each notification: its environment, its time and its body.
        self.history = []

    def settings(self, folder):
        (folder / "root.cer").write_bytes(self.root.public_bytes(Encoding.DER))
        return {
            "app_store_bundle_id": BUNDLE_ID,
            "app_store_app_id": APP_ID,
            "app_store_root_certificates": str(folder / "root.cer"),
            "app_store_online_checks": "off",
        }

    def sign(self, fields):
        # Each a moment after the last, though the test's clock stands still.
        signed_at = milliseconds(self.clock.now()) + next(self._signatures)
        return jwt.encode(
            {"signedDate": signed_at} | fields, self._key, "ES256", {"x5c": self._x5c}
        )

    def buy(self, product, user=None, **fields):
        number = str(next(self._numbers))
        return {
            "transactionId": number,
            "originalTransactionId": number,
            "bundleId": BUNDLE_ID,
            "productId": product,
            "purchaseDate": milliseconds(self.clock.now()),
            "quantity": 1,
            "type": "Consumable",
            "environment": "Production",
            "transactionReason": "PURCHASE",
            "price": 1990,
            "currency": "USD",
            **({"appAccountToken": user.id} if user else {}),
            **fields,
        }

    def subscribe(self, product, user=None, days=30, **fields):
        start = fields.get("purchaseDate", milliseconds(self.clock.now()))
        period = {"expiresDate": start + days * 86_400_000, "type": "Auto-Renewable Subscription"}
        line = {"webOrderLineItemId": str(next(self._numbers))}
        return self.buy(product, user, **period | line | fields)

    def follow(self, earlier, product=None, **fields):
        """The next period of a subscription. By default it is a renewal."""
        names = ("originalTransactionId", "appAccountToken", "environment")
        kept = {name: earlier[name] for name in names if name in earlier}
        renewal = {"purchaseDate": earlier["expiresDate"], "transactionReason": "RENEWAL"}
        return self.subscribe(product or earlier["productId"], **kept | renewal | fields)

    def revoked(self, transaction, percent=None):
        share = {} if percent is None else {"revocationPercentage": percent * 1000}
        return transaction | {"revocationDate": milliseconds(self.clock.now())} | share

    def notification(self, kind, transaction=None, signed_by=None, **renewal):
        """The body that Apple posts."""
        environment = transaction["environment"] if transaction else "Production"
        data = {"bundleId": BUNDLE_ID, "environment": environment}
        if environment == "Production":
            data["appAppleId"] = APP_ID
        if transaction:
            data["signedTransactionInfo"] = (signed_by or self).sign(transaction)
        if transaction and "expiresDate" in transaction:
            info = {"environment": environment, "autoRenewStatus": 1}
            data["signedRenewalInfo"] = self.sign(info | renewal)
        payload = {"notificationType": kind, "notificationUUID": str(uuid4()), "data": data}
        body = {"signedPayload": self.sign(payload | {"version": "2.0"})}
        self.history.append((environment, milliseconds(self.clock.now()), body))
        return body
