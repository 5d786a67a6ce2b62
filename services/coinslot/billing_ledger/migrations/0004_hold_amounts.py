"""A hold keeps the amount that it was placed for, which bounds a capture over REST."""

from alembic import op

revision = "0004"
down_revision = "0003"

_STATEMENTS = (
    "ALTER TABLE charges ADD asked_milli bigint NOT NULL DEFAULT 0",
    """
    UPDATE charges SET asked_milli = (
        SELECT sum((earmark ->> 'amount_milli')::bigint) FROM jsonb_array_elements(earmarks) earmark
    )
    WHERE kind = 'hold' AND earmarks <> '[]'
    """,
)


def upgrade() -> None:
    for statement in _STATEMENTS:
        op.execute(statement)
