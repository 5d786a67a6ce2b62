"""Where a stretch of the timeline goes when the clips are put in another order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple
from uuid import UUID

Values = Mapping[str, Any]


class Move(NamedTuple):
    """A clip's place before the change, and how far it moves."""

    start_ms: int
    end_ms: int
    by_ms: int


class Part(NamedTuple):
    """A part of a span at its new place, and how far into the span it used to begin."""

    start_ms: int
    end_ms: int
    skipped_ms: int


@dataclass(frozen=True)
class Reordering:
    moves: Sequence[Move]
    # The lengths of the assets that are placed. An image's is 0.
    asset_lengths_ms: Mapping[UUID, int]

    def parts(self, start_ms: int, end_ms: int) -> list[Part]:
        """A span is split only where its footage is parted, so music under all of it plays on."""
        moved = [
            Part(start + move.by_ms, end + move.by_ms, start - start_ms)
            for move in self.moves
            if (start := max(start_ms, move.start_ms)) < (end := min(end_ms, move.end_ms))
        ]
        joined: list[Part] = []
        for part in sorted(moved):
            if joined and (last := joined[-1]).end_ms == part.start_ms:
                joined[-1] = Part(last.start_ms, part.end_ms, min(last.skipped_ms, part.skipped_ms))
            else:
                joined.append(part)
        return sorted(joined, key=lambda part: part.skipped_ms)

    def changes(self, span: Values) -> list[dict[str, int]]:
        """For each part of an edit or a caption, the fields that differ from the original's."""
        found = []
        asset_id = span.get("asset_id")
        length_ms = self.asset_lengths_ms.get(UUID(str(asset_id)), 0) if asset_id else 0
        for start_ms, end_ms, skipped_ms in self.parts(span.get("start_ms", 0), span["end_ms"]):
            found.append({"start_ms": start_ms, "end_ms": end_ms})
            if length_ms and skipped_ms:
                played_ms = span.get("asset_offset_ms", 0) + skipped_ms
                found[-1]["asset_offset_ms"] = min(played_ms, length_ms - 1)
        return found

    def override(self, override: Values, whole: Values, edit_ids: Sequence[UUID]) -> list[Values]:
        """The overrides that do what one did, after the change.

        `whole` is the edit that it gave. `edit_ids` are the parts that the edit which it changes
        now has, and there are none if it adds an edit.
        """
        if len(edit_ids) == 1 and not {"start_ms", "end_ms"} & override.keys():
            return [override]
        found: list[Values] = []
        for edit_id, changes in zip_longest(edit_ids, self.changes(whole)):
            if changes is None:
                found.append({"edit_id": str(edit_id), "enabled": False})
            elif edit_id is None:
                found.append({**whole, **changes})
            else:
                found.append({**override, **changes, "edit_id": str(edit_id)})
        return found or [override]
