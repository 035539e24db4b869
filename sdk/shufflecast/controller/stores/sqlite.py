"""The controller's records in an SQLite file."""

from __future__ import annotations

import fcntl
import os
import sqlite3
from contextlib import ExitStack

from shufflecast.controller.stores.base import Records, Store
from shufflecast.errors import ControllerError

# "SHFC". It tells our files from other programs' databases.
APPLICATION_ID = 0x53484643


class SqliteStore(Store):
    """A file that only its owner can read, since it holds the groups' keys."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.description = f"the state file {os.fspath(path)!r}"
        try:
            with ExitStack() as opened:
                self._open(os.path.abspath(path), opened)
                self._opened = opened.pop_all()
        except BlockingIOError:
            raise ControllerError(f"another controller is using {self.description}") from None
        except (OSError, ValueError, sqlite3.Error) as error:
            raise ControllerError(f"cannot open {self.description}: {error}") from error

    def _open(self, path: str, opened: ExitStack) -> None:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        opened.callback(os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # Closing alone would leave the lock with any child forked since.
        opened.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)
        # The default journal, not WAL: a forked child that exits would delete the parent's log.
        self._database = sqlite3.connect(path, timeout=1, check_same_thread=False)
        opened.callback(self._database.close)
        execute = self._database.execute
        (application,) = execute("PRAGMA application_id").fetchone()
        has_tables = execute("SELECT 1 FROM sqlite_master").fetchall()
        if application != APPLICATION_ID and (application or has_tables):
            raise ValueError("it is another program's database")
        if not os.path.isfile(path):
            raise ValueError("it is not a regular file")
        os.fchmod(descriptor, 0o600)
        if not application:
            execute(f"PRAGMA application_id = {APPLICATION_ID}")
        execute("PRAGMA synchronous = FULL")
        execute("CREATE TABLE IF NOT EXISTS records (key TEXT PRIMARY KEY, value TEXT NOT NULL)")

    def acquire(self) -> dict[str, str]:
        try:
            return dict(self._database.execute("SELECT key, value FROM records"))
        except sqlite3.Error as error:
            raise ControllerError(f"cannot read {self.description}: {error}") from error

    def write(self, records: Records) -> None:
        try:
            with self._database as transaction:
                for key, value in records:
                    if value is None:
                        transaction.execute("DELETE FROM records WHERE key = ?", (key,))
                    else:
                        transaction.execute("REPLACE INTO records VALUES (?, ?)", (key, value))
        except sqlite3.Error as error:
            raise ControllerError(f"cannot write {self.description}: {error}") from error

    def close(self) -> None:
        self._opened.close()
