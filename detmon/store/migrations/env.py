"""Alembic's entry point. `store.database.migrate` passes the connection, inside a transaction."""

from alembic import context

context.configure(connection=context.config.attributes["connection"], version_table="detmon_version")
context.run_migrations()
