"""The lock that keeps two runs from writing into one folder at once."""

import fcntl
import os
from contextlib import suppress
from pathlib import Path

from fe_harvest.errors import InputError

LOCK = ".lock"


class FolderLock:
    """It dies with its process, so a killed run blocks no other. On a file system without locks it does nothing."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / LOCK
        while not self._taken():
            os.close(self._file)

    def _taken(self) -> bool:
        """Lock the file, and return whether it is still the folder's. A run that has just ended removes it."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._file = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            holder = os.read(self._file, 200).decode(errors="replace") or "another process"
            os.close(self._file)
            raise InputError(
                f"{self._path.parent} is in use by a run that has not ended ({holder}). Wait for it, or choose "
                "another --out"
            ) from None
        except OSError:
            return True
        with suppress(OSError):
            os.ftruncate(self._file, 0)
            os.write(self._file, f"process {os.getpid()} on {os.uname().nodename}".encode())
        try:
            return os.path.samestat(os.fstat(self._file), self._path.stat())
        except FileNotFoundError:
            return False

    def close(self) -> None:
        with suppress(OSError):
            self._path.unlink()
        os.close(self._file)
