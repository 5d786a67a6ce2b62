"""Wiring: settings in, servicers, consumers and background loops out."""

import logging
from datetime import timedelta

from coinslot.api.auth.v1.events_pb2 import ForwardingChanged, UserDeleted, UserIdentified
from coinslot.api.entitlement.v1.entitlement_pb2_grpc import EntitlementServiceStub
from coinslot.api.notifier.v1.events_pb2 import MailRequested, NoticeIssued
from coinslot.api.session.v1.events_pb2 import CreditRunningLow, SessionClosed, SessionPromoted
from coinslot.chassis.events.consumer import Delivery
from coinslot.chassis.host import Host, Service
from coinslot.chassis.http import HttpClient
from coinslot.chassis.rpc.user_data import UserDataRpc
from coinslot.chassis.security.sealing import Sealer
from coinslot.chassis.work.wakeup import Wakeup
from coinslot.notifier import user_data
from coinslot.notifier.mail import transports
from coinslot.notifier.mail.queue import MailQueue
from coinslot.notifier.mail.rendering import MailRenderer
from coinslot.notifier.notices import Notices
from coinslot.notifier.notifications.rpc import NotificationAdminRpc, NotificationRpc
from coinslot.notifier.notifications.store import NotificationStore
from coinslot.notifier.recipients import Directory
from coinslot.notifier.settings import Settings
from coinslot.notifier.streams.feed import Feed
from coinslot.notifier.streams.hub import Hub
from coinslot.notifier.streams.log import EventLog
from coinslot.notifier.streams.rpc import StreamRpc
from coinslot.notifier.streams.wakeups import Wakeups
from coinslot.notifier.support.conversations import Conversations
from coinslot.notifier.support.rpc import SupportAdminRpc, SupportRpc
from coinslot.notifier.webhooks.deliveries import DeliveryLog
from coinslot.notifier.webhooks.endpoints import Endpoints
from coinslot.notifier.webhooks.gauges import WEBHOOK_GAUGES
from coinslot.notifier.webhooks.payloads import PAYLOADS
from coinslot.notifier.webhooks.rpc import WebhookAdminRpc
from coinslot.notifier.webhooks.sender import TIMEOUT_SECONDS, Sender

log = logging.getLogger(__name__)


async def wire(host: Host, settings: Settings) -> None:
    database, clock = host.database, host.clock
    wakeups = Wakeups(host.bus, host.background)
    events = EventLog(database, wakeups, clock)
    hub = Hub(events, wakeups, clock, settings.max_streams_per_user)
    inbox = NotificationStore(database, events, wakeups, clock)
    mail = MailQueue(database, _renderer(settings), _transport(settings), clock)
    entitlement = host.peers.stub(EntitlementServiceStub)
    conversations = Conversations(
        database, entitlement, events, inbox, mail, settings.support_email, clock
    )

    host.serve("StreamService", StreamRpc(Feed(hub, events, clock)))
    host.serve("NotificationService", NotificationRpc(inbox))
    host.serve("NotificationAdminService", NotificationAdminRpc(inbox))
    host.serve("SupportService", SupportRpc(conversations))
    host.serve("SupportAdminService", SupportAdminRpc(conversations))

    directory, notices = Directory(database), Notices(database, events, inbox)
    webhooks = await _wire_webhooks(host, settings)

    async def forget_user(event: UserDeleted, delivery: Delivery) -> None:
        await directory.deleted(event, delivery)
        await webhooks.erase_dead_letters(event.user_id)
        # Last, because it records the event as handled.
        await webhooks.enqueue(event, delivery)

    host.consume(UserIdentified, directory.identified)
    host.consume(UserDeleted, forget_user)
    host.consume(ForwardingChanged, directory.forwarding_changed)
    host.consume(NoticeIssued, notices.issued, in_order=True)
    host.consume(CreditRunningLow, notices.credit_low, in_order=True)
    host.consume(SessionClosed, notices.session_closed)
    host.consume(SessionPromoted, notices.session_promoted)
    host.consume(MailRequested, mail.requested, in_order=True)

    host.background.repeat("follow_users", hub.follow_users)
    host.background.repeat("sweep_streams", hub.sweep)
    host.background.repeat("heartbeats", hub.beat)
    host.background.repeat("mail", mail.send_due)
    host.background.every(timedelta(minutes=10), "forget_stream_events", events.forget_old)
    host.background.every(timedelta(hours=1), "forget_notifications", inbox.forget_expired)
    host.serve("UserDataService", UserDataRpc(host.database, user_data.SECTIONS))


async def _wire_webhooks(host: Host, settings: Settings) -> DeliveryLog:
    database, clock, networks = host.database, host.clock, settings.networks_open_to_webhooks
    http = HttpClient("The endpoint", TIMEOUT_SECONDS, allowed_networks=networks)
    await host.resources.enter_async_context(http)
    wakeup = Wakeup(clock)
    endpoints = Endpoints(database, Sealer(settings.secret_key), networks, clock)
    deliveries = DeliveryLog(database, wakeup, clock)
    sender = Sender(database, endpoints, http, host.background, wakeup, clock)
    host.serve("WebhookAdminService", WebhookAdminRpc(endpoints, deliveries))
    # A service has one consumer for each event, and `UserDeleted` has more to do.
    for event_type in PAYLOADS.keys() - {UserDeleted}:
        host.consume(event_type, deliveries.enqueue)
    host.background.repeat("webhooks", sender.send_due)
    host.background.every(timedelta(hours=1), "forget_webhooks", deliveries.forget_old)
    for name, (description, sql) in WEBHOOK_GAUGES.items():
        host.gauge(name, description, sql)
    return deliveries


def _renderer(settings: Settings) -> MailRenderer:
    return MailRenderer(
        Sealer(settings.secret_key),
        settings.mail_from or "no-reply@coinslot.test",
        settings.mail_templates,
        app_name=settings.app_name,
        public_url=settings.public_url.rstrip("/"),
    )


def _transport(settings: Settings) -> transports.Transport:
    if settings.smtp_url:
        return transports.Smtp(settings.smtp_url.get_secret_value())
    if settings.development:
        return transports.Folder(settings.mail_dir)
    log.warning(transports.HOW_TO_CONFIGURE)
    return transports.Unconfigured()


SERVICE = Service("notifier", Settings, wire)
