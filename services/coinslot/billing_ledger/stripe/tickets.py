"""Orders fetches from Stripe, with no lock held while one is under way.

A fetch takes a ticket first, and its result is dropped if that of a later ticket is in. The later
fetch began after every change that the earlier one was made for, so it has seen them too.
"""

from coinslot.chassis.db.database import Database


async def take(database: Database) -> int:
    [[ticket]] = await database.fetch("SELECT nextval('stripe_tickets')")
    return int(ticket)
