"""What a customer is told about an invoice, by mail and in the app."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from google.protobuf.message import Message

from coinslot.api.notifier.v1.events_pb2 import MailRequested, NoticeIssued
from coinslot.billing_ledger.invoices.records import Invoice, Item
from coinslot.catalog.products import minor_units

MAX_MAILED_ITEMS = 100


def written(minor: int, currency: str) -> str:
    decimals = len(str(minor_units(currency))) - 1
    return f"{Decimal(minor).scaleb(-decimals):,f} {currency.upper()}"


@dataclass(frozen=True)
class InvoiceNotices:
    # None when cards can't be taken, so that there is nothing to link to.
    public_url: str | None = None

    def pay_url(self, invoice: Invoice) -> str:
        if not self.public_url or invoice.status != "open":
            return ""
        return (
            f"{self.public_url.rstrip('/')}/api/v1/invoices/{invoice.id}/pay?key={invoice.pay_key}"
        )

    def opened(self, invoice: Invoice, items: Sequence[Item]) -> list[Message]:
        lines = [
            {
                "description": item.description,
                "first_day": f"{item.starts_at:%Y-%m-%d}",
                "last_day": f"{item.ends_at:%Y-%m-%d}",
                "amount": written(item.amount_minor, item.currency),
            }
            for item in items[:MAX_MAILED_ITEMS]
        ]
        mail = self._mail(invoice, "invoice", lines=lines, more=len(items) - len(lines))
        return [mail, _notice(invoice, "opened", "New invoice", "is ready")]

    def reminder(self, invoice: Invoice) -> list[Message]:
        mail = self._mail(invoice, "invoice_reminder", card_error=invoice.card_error)
        return [mail, _notice(invoice, "unpaid", "Payment needed", "is not paid yet")]

    def churned(self, invoice: Invoice) -> list[Message]:
        mail = self._mail(invoice, "invoice_lapsed")
        return [mail, _notice(invoice, "lapsed", "Reservation ended", "was not paid in time")]

    def _mail(self, invoice: Invoice, template: str, **values: Any) -> MailRequested:
        mail = MailRequested(user_id=str(invoice.user_id), template=template)
        facts = {
            "number": invoice.number,
            "total": written(invoice.total_minor, invoice.currency),
            "pay_by": f"{invoice.grace_ends_at:%Y-%m-%d %H:%M} UTC",
            "pay_url": self.pay_url(invoice),
        }
        mail.values.update(facts | values)
        return mail


def paid_notice(invoice: Invoice) -> Message:
    return _notice(invoice, "paid", "Invoice paid", "is paid. Thank you")


def overpaid_notice(invoice: Invoice) -> Message:
    news = "was no longer open, so your payment is a credit on the next"
    return _notice(invoice, "overpaid", "Payment credited", news)


def _notice(invoice: Invoice, event: str, title: str, news: str) -> NoticeIssued:
    total = written(invoice.total_minor, invoice.currency)
    body = f"Invoice {invoice.number} for {total} {news}."
    notice = NoticeIssued(
        user_id=str(invoice.user_id), type=f"invoice.{event}", title=title, body=body
    )
    notice.data.update({"invoice_id": str(invoice.id)})
    return notice
