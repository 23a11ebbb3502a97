"""Alembic's entry point. _database.py hands it a connection that holds the lock."""

from alembic import context

context.configure(**context.config.attributes)
with context.begin_transaction():
    context.run_migrations()
