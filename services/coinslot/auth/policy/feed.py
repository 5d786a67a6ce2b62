"""Answers each replica's poll with one statement.

Rows commit in another order than they are numbered, so a cursor that counted rows could skip
one. This cursor is the oldest transaction that was still running at the last poll: whatever that
poll could not see was written by it, or by a later one.
"""

import json
from datetime import datetime

from coinslot.api.auth.v1 import policy_pb2 as pb
from coinslot.chassis.db.database import Database
from coinslot.chassis.errors import Invalid

_POLL = """
    WITH snapshot AS (
        SELECT pg_snapshot_xmin(taken)::text::bigint AS oldest,
               -- A cursor from the future is from before the database was restored.
               CASE WHEN $1::bigint <= pg_snapshot_xmax(taken)::text::bigint THEN $1 ELSE 0 END
                   AS unseen
        FROM pg_current_snapshot() AS taken
    )
    SELECT oldest,
           (SELECT json_agg(json_build_array(sign_in_id, ceil(extract(epoch FROM until))))
            FROM revocations WHERE xid >= unseen AND until > $2),
           (SELECT json_agg(json_build_object('user_id', user_id, 'suspended', suspended))
            FROM suspensions WHERE xid >= unseen),
           (SELECT json_agg(rate_limits) FROM rate_limits)
    FROM snapshot
"""


async def since(database: Database, cursor: str, now: datetime) -> pb.GetPolicyResponse:
    if cursor and not (cursor.isdecimal() and len(cursor) <= 18):
        raise Invalid("cursor is not one that was given out.", field="cursor")
    [(oldest, revoked, suspensions, limits)] = await database.fetch(_POLL, int(cursor or 0), now)
    reply = pb.GetPolicyResponse(
        cursor=str(oldest),
        suspensions=json.loads(suspensions or "[]"),
        rate_limits=json.loads(limits or "[]"),
    )
    for sign_in_id, until_seconds in json.loads(revoked or "[]"):
        reply.revocations.add(sign_in_id=sign_in_id).until.seconds = int(until_seconds)
    return reply
