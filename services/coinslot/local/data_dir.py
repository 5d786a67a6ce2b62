"""The folder in which a local stack keeps its data, keys and logs. Only its owner can read it."""

import fcntl
import json
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from coinslot.chassis.errors import SetupError


class InUse(SetupError):
    pass


class DataDir:
    def __init__(self, path: Path) -> None:
        self.path = path.expanduser().resolve()
        self.logs = self.path / "logs"
        self.postgres = self.path / "postgres"
        self.nats = self.path / "nats"
        self.media = self.path / "media"
        self.scratch = self.path / "scratch"
        self.gateway = self.path / "gateway"
        self.mail = self.path / "mail"
        self.simulated_catalog = self.path / "simulated-catalog.toml"
        self._secrets = self.path / "secrets.json"
        self._ports = self.path / "ports.json"
        self._environment = self.path / "environment.json"

    @property
    def holds_a_stack(self) -> bool:
        return self._secrets.exists()

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Take the folder for this process. The kernel frees it however the process ends."""
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = (self.path / "lock").open("a")
        except OSError as error:
            raise SetupError(f"Can't use {self.path} for data: {error.strerror}.") from None
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InUse(
                    f"{self.path} is in use by another stack. Choose a folder with --data-dir."
                ) from None
            self._environment.unlink(missing_ok=True)
            yield

    def secret(self, name: str, generate: Callable[[], str] = secrets.token_hex) -> str:
        """The secret of that name, made the first time that it is asked for."""
        known = self._read(self._secrets)
        if name not in known:
            known[name] = generate()
            self._write(self._secrets, known)
        return known[name]

    def port(self, name: str, choose: Callable[[int | None], int]) -> int:
        """Choose a port, given the one that had this name at the last start, and remember it."""
        known = self._read(self._ports)
        port = choose(int(known[name]) if name in known else None)
        self._write(self._ports, known | {name: str(port)})
        return port

    def publish(self, environment: dict[str, str]) -> None:
        """Tell other commands how to reach the running stack."""
        self._write(self._environment, environment)

    def environment(self) -> dict[str, str]:
        return self._read(self._environment)

    @staticmethod
    def _read(file: Path) -> dict[str, str]:
        try:
            return dict(json.loads(file.read_bytes()))
        except FileNotFoundError:
            return {}
        except (OSError, ValueError, TypeError) as error:
            raise SetupError(f"Can't read {file}: {type(error).__name__}.") from None

    @staticmethod
    def _write(file: Path, values: dict[str, str]) -> None:
        draft = file.with_suffix(".new")
        draft.touch(mode=0o600)
        draft.write_text(json.dumps(values, indent=2) + "\n")
        draft.replace(file)
