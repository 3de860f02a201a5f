"""A private file of text that is replaced whole and durably, or not at all."""

import os
import tempfile
from pathlib import Path


class AtomicFile:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        # A server may change its folder once it has started.
        self._path = Path(path).absolute()

    def load(self) -> str | None:
        try:
            return self._path.read_text(encoding="utf-8")
        except FileNotFoundError:
            return None

    def save(self, text: str) -> None:
        # Its mode is 0600.
        handle, draft = tempfile.mkstemp(dir=self._path.parent, prefix=f"{self._path.name}.")
        try:
            with open(handle, "w", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(handle)
            os.replace(draft, self._path)
        finally:
            Path(draft).unlink(missing_ok=True)
        if os.name == "posix":  # Windows cannot sync a folder.
            folder = os.open(self._path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
