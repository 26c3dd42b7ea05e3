"""Servers that all of pytest's workers use. The first that needs one starts it, and stops it when all are done."""

import contextlib
import fcntl
import pickle
from pathlib import Path


class SharedServers:
    def __init__(self, folder):
        self.folder, self._started = Path(folder), contextlib.ExitStack()

    @contextlib.contextmanager
    def in_use(self):
        """Is left once no worker is inside it any more."""
        with self._started, (self.folder / "workers.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_SH)
            yield
            fcntl.flock(lock, fcntl.LOCK_UN)
            fcntl.flock(lock, fcntl.LOCK_EX)

    def get(self, name, start):
        """`start` takes a new folder, and returns a context manager. What that yields is pickled for the others."""
        folder = self.folder / name
        with (self.folder / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (known := folder / "server.pickle").exists():
                folder.mkdir(exist_ok=True)
                known.write_bytes(pickle.dumps(self._started.enter_context(start(folder))))
            return pickle.loads(known.read_bytes())
