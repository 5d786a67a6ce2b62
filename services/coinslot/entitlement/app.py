from uuid import UUID

from coinslot.api.auth.v1.events_pb2 import UserIdentified
from coinslot.api.entitlement.v1 import entitlement_pb2
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.chassis.host import Host, Service
from coinslot.chassis.settings import ServiceSettings
from coinslot.entitlement.enrolment import Enrolment
from coinslot.entitlement.rpc import EntitlementRpc


async def wire(host: Host, _: ServiceSettings) -> None:
    ledger = host.peers.stub(LedgerServiceStub)
    enrolment = Enrolment(host.database, ledger, host.catalog, host.clock)
    host.serve(
        entitlement_pb2.DESCRIPTOR.services_by_name["EntitlementService"],
        EntitlementRpc(enrolment, host.catalog),
    )
    host.consume(UserIdentified, lambda event, _: enrolment.enrol(UUID(event.user_id)))


SERVICE = Service("entitlement", ServiceSettings, wire)
