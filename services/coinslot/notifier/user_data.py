"""What a user's export holds of this service. A new table about users gets a line here."""

from coinslot.chassis.db.user_data import Section
from coinslot.notifier import tables
from coinslot.notifier.webhooks import tables as webhooks

SECTIONS = {
    "recipient": Section(tables.recipients, "email email_proved_at forwarding"),
    "recent_events": Section(tables.events, "number type data created_at"),
    "notifications": Section(tables.notifications, "id content expires_at"),
    "notifications_read": Section(tables.notification_reads, "notification_id"),
    "unsent_mail": Section(tables.mail, "address created_at attempts"),
    "support_conversations": Section(tables.conversations, "id subject status created_at"),
    "support_messages": Section(
        tables.messages,
        "conversation_id author body created_at",
        owner=tables.conversations.c.user_id,
        via="conversation_id",
        page_rows=100,
    ),
    "webhooks": Section(webhooks.deliveries, "type body status created_at"),
}
