"""API keys. Only their SHA-256 digests are stored: a key is 256 random bits, so a slow hash would add nothing."""

import hashlib
import re
import secrets
from dataclasses import dataclass
from datetime import UTC, datetime

import sqlalchemy as sa

from tvcm_store.database import Database, StoreError
from tvcm_store.schema import keys

_OWNER_NAME = re.compile(r"\w[\w.@ -]{0,99}")
_FIRST_OWNER = sa.select(keys.c.owner).order_by(keys.c.created_at).limit(1)
_LATEST_TIME = sa.select(sa.func.coalesce(sa.func.max(keys.c.created_at), 0.0))
_ACTIVE = sa.select(keys).where(keys.c.digest == sa.bindparam("digest"), keys.c.revoked_at.is_(None))


@dataclass(frozen=True)
class Caller:
    """Whom a request acts for.

    `owner` marks their rows. It is their name, except that the owner of the first key has the mark of the time
    before any key, and so has everything that was stored then, even by a request still under way.
    """

    name: str
    owner: str
    key_id: str | None = None


ANONYMOUS = Caller(name="(anonymous)", owner="")


@dataclass(frozen=True)
class KeyRecord:
    """A key without its secret."""

    id: str
    owner: str
    created_at: datetime
    revoked: bool


def _digest(secret: str) -> str:
    return hashlib.sha256(secret.encode()).hexdigest()


class Keys:
    """All keys. A revoked key's row stays, so a service that has had a key never opens up again."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def create(self, owner: str) -> tuple[str, str]:
        """Make a key, and return its id and its secret, which cannot be read again."""
        if not _OWNER_NAME.fullmatch(owner):
            raise StoreError("An owner's name has 1 to 100 letters, digits, spaces and . _ @ -, starting with no sign.")
        key_id, secret = secrets.token_hex(6), f"tvcm_{secrets.token_urlsafe(32)}"
        with self._database.write(lock="keys") as connection:
            now, latest = connection.execute(sa.select(self._database.now, _LATEST_TIME.scalar_subquery())).one()
            # The first key must stay the first if the clock is set back, or its owner's data would go to another.
            now = max(now, latest + 0.001)
            connection.execute(keys.insert().values(id=key_id, owner=owner, digest=_digest(secret), created_at=now))
        self._database.settle()
        return key_id, secret

    def list(self) -> list[KeyRecord]:
        """Every key, oldest first."""
        with self._database.read() as connection:
            return [
                KeyRecord(row.id, row.owner, datetime.fromtimestamp(row.created_at, UTC), row.revoked_at is not None)
                for row in connection.execute(sa.select(keys).order_by(keys.c.created_at))
            ]

    def revoke(self, key_id: str) -> bool:
        """Refuse a key from now on. Returns whether there is such a key."""
        revoked_at = sa.func.coalesce(keys.c.revoked_at, self._database.now)
        with self._database.write() as connection:
            found = connection.execute(keys.update().where(keys.c.id == key_id).values(revoked_at=revoked_at)).rowcount
        self._database.settle()
        return found > 0

    def identify(self, secret: str) -> Caller | None:
        """The caller that a secret stands for: anonymous while there has never been a key, and None if refused."""
        with self._database.read() as connection:
            first_owner = connection.scalar(_FIRST_OWNER)
            if first_owner is None:
                return ANONYMOUS
            key = connection.execute(_ACTIVE, {"digest": _digest(secret)}).first()
        if key is None:
            return None
        return Caller(key.owner, ANONYMOUS.owner if key.owner == first_owner else key.owner, key.id)
