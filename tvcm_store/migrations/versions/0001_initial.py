"""Keys, data sets and fits."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def _columns(kind: Any, *names: str, **options: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, **options) for name in names]


def _create_owned(name: str, *columns: sa.Column[Any]) -> None:
    op.create_table(
        name,
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("owner", sa.Text, nullable=False),
        sa.Column("created_at", sa.Double, nullable=False),
        *columns,
    )


def upgrade() -> None:
    _create_owned("keys", sa.Column("digest", sa.Text, nullable=False), sa.Column("revoked_at", sa.Double))
    op.create_index("keys_by_digest", "keys", ["digest"], unique=True)

    _create_owned("datasets", sa.Column("description", sa.Text, nullable=False))
    op.create_index("datasets_by_owner", "datasets", ["owner", "created_at", "id"])

    _create_owned(
        "fits",
        *_columns(sa.Double, "started_at", "finished_at", "lease_ends_at"),
        sa.Column("progress", sa.Double, nullable=False),
        sa.Column("attempts", sa.Integer, nullable=False),
        *_columns(sa.Text, "status", "method", "data_digest", "engine_version", nullable=False),
        *_columns(sa.Text, "holder", "idempotency_key", "fingerprint", "dataset_id"),
        *_columns(sa.Text, "specification", "shaping", "warnings", nullable=False),
        *_columns(sa.Text, "error", "summary"),
    )
    op.create_index("fits_by_owner", "fits", ["owner", "created_at", "id"])
    op.create_index("fits_by_status", "fits", ["status", "owner", "created_at"])
    op.create_index("fits_by_idempotency_key", "fits", ["owner", "idempotency_key"], unique=True)

    for name, parent in (("dataset_contents", "datasets"), ("fit_rows", "fits"), ("fit_results", "fits")):
        op.create_table(
            name,
            sa.Column("parent_id", sa.Text, sa.ForeignKey(f"{parent}.id", ondelete="CASCADE"), primary_key=True),
            sa.Column("position", sa.Integer, primary_key=True),
            sa.Column("content", sa.LargeBinary, nullable=False),
        )
        if op.get_bind().dialect.name == "postgresql":
            # Compressing these arrays would take PostgreSQL several times as long as writing them.
            op.execute(f"ALTER TABLE {name} ALTER content SET STORAGE EXTERNAL")

    op.create_table(
        "fit_totals",
        *_columns(sa.Text, "method", "status", "code", primary_key=True),
        sa.Column("at_most_seconds", sa.Double, primary_key=True),
        sa.Column("fits", sa.BigInteger, nullable=False),
        sa.Column("seconds", sa.Double, nullable=False),
    )
