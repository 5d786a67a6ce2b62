"""Alembic's entry point. `coinslot.chassis.db.schema` passes it an open transaction."""

from alembic import context

context.configure(**context.config.attributes)
context.run_migrations()
