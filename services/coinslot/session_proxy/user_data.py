"""What a user's export holds of this service. A new table about users gets a line here."""

from coinslot.chassis.db.user_data import Section
from coinslot.session_proxy.jam import tables as jam

SECTIONS = {
    "sessions": Section(jam.sessions, "id state created_at closed_at close_reason charged_milli"),
    "reservations": Section(jam.reservations, "id time_included wanted_since held"),
}
