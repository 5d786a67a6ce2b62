"""Orders fetches from Stripe, with no lock held while one is under way.

Each fetch first takes a ticket: the next number of a sequence. Its result is dropped if a fetch
with a higher ticket was already applied, because that fetch began later and saw at least as much.
"""

from coinslot.chassis.db.database import Database


async def next_ticket(database: Database) -> int:
    [[ticket]] = await database.fetch("SELECT nextval('stripe_tickets')")
    return int(ticket)
