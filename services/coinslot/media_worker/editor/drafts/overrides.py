"""Lays overrides over a project's edits, and checks each result as an edit of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from coinslot.chassis.db.database import Transaction
from coinslot.media_worker.assets import store as asset_store
from coinslot.media_worker.assets.store import Asset
from coinslot.media_worker.editor.choices import naming
from coinslot.media_worker.editor.editing import placements
from coinslot.media_worker.editor.editing.timeline import Edit
from coinslot.media_worker.editor.projects import tracks
from coinslot.media_worker.editor.projects.store import Project
from coinslot.media_worker.errors import NoSuch

Override = Mapping[str, Any]


@dataclass(frozen=True)
class Cut:
    """The edits that an export applies, and the assets that they place."""

    edits: list[Edit]
    assets: Sequence[Asset]


async def applied(
    tx: Transaction, project: Project, asked: Sequence[Override], drafted: Sequence[Override] = ()
) -> Cut:
    """A draft's overrides of edits that are no longer in force are passed over."""
    rows = {str(row.id): vars(row) for row in await tracks.EDITS.all(tx, project)}
    named = [o.get("asset_id") for o in (*rows.values(), *drafted, *asked)]
    assets = await asset_store.ready(tx, project.user_id, [UUID(str(n)) for n in named if n])
    materials = tracks.materials(assets)
    for whose, overrides in (("The draft's ", drafted), ("", asked)):
        for index, override in enumerate(overrides):
            edit_id = override.get("edit_id", "").lower()
            if edit_id and edit_id not in rows and whose:
                continue
            with naming(index, whose):
                if edit_id and edit_id not in rows:
                    raise NoSuch("edit")
                values = tracks.changed(rows.get(edit_id, {}), override)
                edit = placements.checked(
                    placements.edit_of(values), project.duration_ms, materials
                )
            rows[edit_id or f"{whose}{index}"] = values | placements.values_of(edit)
    edits = [placements.edit_of(values) for values in rows.values() if values["enabled"]]
    # An analysis may have placed an asset while it was being deleted.
    edits = [edit for edit in edits if not edit.asset_id or edit.asset_id in materials]
    used = {edit.asset_id for edit in edits}
    return Cut(edits, [asset for asset in assets if asset.id in used])
