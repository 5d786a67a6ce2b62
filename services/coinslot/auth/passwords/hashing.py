"""Argon2id, off the event loop, and bounded so that a flood costs time and never memory."""

import asyncio
import unicodedata
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Self, TypeVar

import argon2

from coinslot.chassis.errors import Invalid, Unavailable

T = TypeVar("T")

MIN_LENGTH = 8
MAX_LENGTH = 256
THREADS = 2
MAX_WAITING = 200

# OWASP's recommendation. A user is looked up by their hash, so other values would match nobody.
_ARGON2 = argon2.PasswordHasher(time_cost=2, memory_cost=19 * 1024, parallelism=1)


def check_length(password: str, least: int = MIN_LENGTH) -> None:
    if not least <= len(password) <= MAX_LENGTH:
        raise Invalid(f"password must have {least} to {MAX_LENGTH} characters.", field="password")


def _normal(password: str) -> str:
    """Keyboards differ in how they compose an accent."""
    return unicodedata.normalize("NFKC", password)


class Hasher:
    def __enter__(self) -> Self:
        self._threads = ThreadPoolExecutor(THREADS, "argon2")
        self._waiting = 0
        return self

    def __exit__(self, *_: object) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    async def hash(self, password: str, salt: bytes | None = None) -> str:
        return await self._run(lambda: _ARGON2.hash(_normal(password), salt=salt))

    async def matches(self, stored: str | None, password: str) -> bool:
        """The check takes as long without a stored hash, so that timing reveals no account."""
        if stored is None:
            await self.hash(password)
            return False
        try:
            return await self._run(lambda: _ARGON2.verify(stored, _normal(password)))
        except argon2.exceptions.VerifyMismatchError:
            return False

    async def _run(self, work: Callable[[], T]) -> T:
        if self._waiting >= MAX_WAITING:
            raise Unavailable("Too many passwords are waiting to be hashed.")
        self._waiting += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, work)
        finally:
            self._waiting -= 1
