"""Which replica each span of uptime is from."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.add_column("uptime", sa.Column("replica", sa.Text))
