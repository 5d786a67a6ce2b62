"""Why a payment is not taken."""

from coinslot.chassis.errors import Conflict, Forbidden, Invalid


class BadSignature(Invalid):
    code = "BAD_SIGNATURE"


class PaymentRefused(Forbidden):
    """The report is genuine, but is refused for good. Its inbox entry is not retried."""


class Parked(Conflict):
    """The fact can't be acted on until an operator has changed something."""

    code = "PAYMENT_PARKED"


class UnknownProduct(Parked):
    code = "UNKNOWN_PRODUCT"

    def __init__(self, store_id: str) -> None:
        super().__init__(f"The payment is stored, but the catalog has no product for {store_id}.")
