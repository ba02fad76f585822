"""Bytes of any length, kept in pieces: neither database takes a value over 1 GB, and drivers copy whole values."""

import io

import sqlalchemy as sa

CHUNK_BYTES = 8 * 2**20  # bounds the copies that a driver makes. It is part of the stored format: never change it
BINARY = "tvcm_binary"  # marks a statement whose result PostgreSQL should not spell out in hexadecimal


def write(connection: sa.Connection, table: sa.Table, parent_id: str, content: bytes) -> None:
    """Store the content. The last piece is always short, if need be empty, and so marks the end."""
    for position in range(len(content) // CHUNK_BYTES + 1):
        piece = content[position * CHUNK_BYTES : (position + 1) * CHUNK_BYTES]
        connection.execute(table.insert(), {"parent_id": parent_id, "position": position, "content": piece})


def read(connection: sa.Connection, table: sa.Table, parent_id: str) -> bytes | None:
    """The whole content; None if it is absent, or was deleted while being read."""
    content = io.BytesIO()
    while True:
        position = content.tell() // CHUNK_BYTES
        query = sa.select(table.c.content).where(table.c.parent_id == parent_id, table.c.position == position)
        piece = connection.scalar(query, execution_options={BINARY: True})
        if piece is None:
            return None
        if content.write(piece) < CHUNK_BYTES:
            return content.getvalue()
