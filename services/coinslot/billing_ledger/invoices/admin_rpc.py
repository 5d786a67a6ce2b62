"""InvoicingAdminService."""

from dataclasses import dataclass
from uuid import UUID

from coinslot.api.invoicing.v1 import customers_pb2 as pb
from coinslot.api.invoicing.v1 import invoices_pb2
from coinslot.billing_ledger.invoices import messages, store
from coinslot.billing_ledger.invoices.approvals import CustomerApprovals
from coinslot.billing_ledger.invoices.cycle import InvoiceCycle
from coinslot.billing_ledger.invoices.records import Invoice
from coinslot.billing_ledger.invoices.settlement import Settlement
from coinslot.billing_ledger.invoices.tables import invoices
from coinslot.billing_ledger.resources.messages import resource
from coinslot.billing_ledger.resources.store import Customer, newest, resource_of
from coinslot.billing_ledger.resources.tables import customers, resources
from coinslot.chassis.db.paging import Page
from coinslot.chassis.rpc.call import Call


@dataclass(frozen=True)
class InvoicingAdminRpc:
    cycle: InvoiceCycle
    approvals: CustomerApprovals
    settlement: Settlement

    async def approve_customer(
        self, request: pb.ApproveCustomerRequest, call: Call
    ) -> pb.ApproveCustomerResponse:
        before, after = await self.approvals.approve(UUID(request.user_id))
        call.before = messages.customer(before) if before else None
        return pb.ApproveCustomerResponse(customer=messages.customer(after))

    async def withdraw_approval(
        self, request: pb.WithdrawApprovalRequest, call: Call
    ) -> pb.WithdrawApprovalResponse:
        before, after = await self.approvals.withdraw(UUID(request.user_id))
        call.before = messages.customer(before)
        return pb.WithdrawApprovalResponse(customer=messages.customer(after))

    async def list_customers(
        self, request: pb.ListCustomersRequest, _: Call
    ) -> pb.ListCustomersResponse:
        page = Page.of(request.cursor, request.limit)
        async with self.cycle.database.transaction() as tx:
            found, cursor = await newest(tx, Customer, customers, page, status=request.status)
        return pb.ListCustomersResponse(customers=map(messages.customer, found), next_cursor=cursor)

    async def list_all_resources(
        self, request: pb.ListAllResourcesRequest, _: Call
    ) -> pb.ListAllResourcesResponse:
        page = Page.of(request.cursor, request.limit)
        owner = request.user_id and UUID(request.user_id)
        async with self.cycle.database.transaction() as tx:
            found, cursor = await newest(
                tx, resource_of, resources, page, user_id=owner, status=request.status
            )
        return pb.ListAllResourcesResponse(resources=map(resource, found), next_cursor=cursor)

    async def list_all_invoices(
        self, request: pb.ListAllInvoicesRequest, _: Call
    ) -> pb.ListAllInvoicesResponse:
        page = Page.of(request.cursor, request.limit)
        owner = request.user_id and UUID(request.user_id)
        async with self.cycle.database.transaction() as tx:
            found, cursor = await newest(
                tx, Invoice, invoices, page, user_id=owner, status=request.status
            )
            listed = await messages.invoices(tx, found, self.cycle.notices)
        return pb.ListAllInvoicesResponse(invoices=listed, next_cursor=cursor)

    async def mark_invoice_paid(
        self, request: pb.MarkInvoicePaidRequest, call: Call
    ) -> pb.MarkInvoicePaidResponse:
        call.before = await self._invoice(request.id, call)
        await self.settlement.mark_paid(UUID(request.id))
        return pb.MarkInvoicePaidResponse(invoice=await self._invoice(request.id, call))

    async def void_invoice(
        self, request: pb.VoidInvoiceRequest, call: Call
    ) -> pb.VoidInvoiceResponse:
        call.before = await self._invoice(request.id, call)
        await self.settlement.write_off(UUID(request.id))
        return pb.VoidInvoiceResponse(invoice=await self._invoice(request.id, call))

    async def _invoice(self, invoice_id: str, call: Call) -> invoices_pb2.Invoice:
        async with self.cycle.database.transaction() as tx:
            found = await store.find(tx, UUID(invoice_id))
            call.affected_user_id = str(found.user_id)
            return (await messages.invoices(tx, [found], self.cycle.notices))[0]
