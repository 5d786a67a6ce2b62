"""Keeps a file that a job made, against the user's storage quota."""

from coinslot.chassis.db.database import Transaction
from coinslot.media_worker.assets import store
from coinslot.media_worker.assets.media import AssetFiles
from coinslot.media_worker.errors import NoRoom, TierLimitReached
from coinslot.media_worker.jobs.kind import Attempt, Result, SaveResult


async def store_asset(
    attempt: Attempt, made: AssetFiles, filename: str, description: str, storage_bytes: int
) -> SaveResult:
    """Store the files now, and return the function that adds them to the user's assets."""
    files, user_id = attempt.files, attempt.job.user_id
    size_bytes = made.source.path.stat().st_size
    key = await files.store(user_id, None, made.source.path)
    thumbnail_key = await files.store(user_id, None, made.thumbnail)
    values = store.content(made.source.footage, key, thumbnail_key)
    values |= {"filename": filename, "description": description, "size_bytes": size_bytes}

    async def save(tx: Transaction) -> Result:
        await keep_within_quota(tx, attempt, key, size_bytes, storage_bytes)
        await files.keep(tx, thumbnail_key)
        asset = await store.add(tx, user_id, attempt.clock.now(), **values)
        return {"asset_id": str(asset.id)}

    return save


async def keep_within_quota(
    tx: Transaction, attempt: Attempt, key: str, size_bytes: int, storage_bytes: int
) -> None:
    try:
        await attempt.files.reserve(tx, attempt.job.user_id, key, size_bytes, storage_bytes)
    except TierLimitReached:
        raise NoRoom(f"Your storage has no room for its {size_bytes:,} bytes.") from None
    await attempt.files.keep(tx, key, counted_bytes=size_bytes)
