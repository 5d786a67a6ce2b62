"""InvoiceService."""

from dataclasses import dataclass
from uuid import UUID

from coinslot.api.invoicing.v1 import invoices_pb2 as pb
from coinslot.billing_ledger.invoices import messages, store
from coinslot.billing_ledger.invoices.cycle import InvoiceCycle
from coinslot.billing_ledger.invoices.methods import PaymentMethods
from coinslot.billing_ledger.invoices.records import Invoice
from coinslot.billing_ledger.invoices.tables import invoices
from coinslot.billing_ledger.resources.messages import money
from coinslot.billing_ledger.resources.store import newest
from coinslot.chassis.db.paging import Page
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import timestamp


@dataclass(frozen=True)
class InvoiceRpc:
    cycle: InvoiceCycle
    methods: PaymentMethods

    async def list_invoices(
        self, request: pb.ListInvoicesRequest, call: Call
    ) -> pb.ListInvoicesResponse:
        page = Page.of(request.cursor, request.limit)
        async with self.cycle.database.transaction() as tx:
            found, cursor = await newest(tx, Invoice, invoices, page, user_id=call.user_id)
            listed = await messages.invoices(tx, found, self.cycle.notices)
        return pb.ListInvoicesResponse(invoices=listed, next_cursor=cursor)

    async def get_invoice(self, request: pb.GetInvoiceRequest, call: Call) -> pb.GetInvoiceResponse:
        async with self.cycle.database.transaction() as tx:
            found = await store.find(tx, UUID(request.id), user_id=call.user_id)
            [invoice] = await messages.invoices(tx, [found], self.cycle.notices)
        return pb.GetInvoiceResponse(invoice=invoice)

    async def preview_invoice(
        self, _request: pb.PreviewInvoiceRequest, call: Call
    ) -> pb.PreviewInvoiceResponse:
        customer, items = await self.cycle.outstanding(call.user_id)
        total = sum(item.amount_minor for item in items)
        return pb.PreviewInvoiceResponse(
            items=map(messages.item, items),
            total=money(total, customer.currency),
            period_ends_at=timestamp(customer.renews_at),
            carries_forward=not self.cycle.is_invoiced(customer, total),
        )

    async def save_card(self, request: pb.SaveCardRequest, call: Call) -> pb.SaveCardResponse:
        return pb.SaveCardResponse(
            url=await self.methods.card_page(call.user_id, request.return_url)
        )

    async def open_payment_page(
        self, request: pb.OpenPaymentPageRequest, call: Call
    ) -> pb.OpenPaymentPageResponse:
        url = await self.methods.payment_page(UUID(request.id), UUID(request.key))
        call.answer_with(303)
        call.reply_headers["location"] = url
        return pb.OpenPaymentPageResponse(url=url)

    async def request_lightning_payment(
        self, request: pb.RequestLightningPaymentRequest, call: Call
    ) -> pb.RequestLightningPaymentResponse:
        payment = await self.methods.bolt11(call.user_id, UUID(request.id))
        return pb.RequestLightningPaymentResponse(
            bolt11=payment.bolt11,
            satoshis=payment.satoshis,
            expires_at=timestamp(payment.expires_at),
        )
