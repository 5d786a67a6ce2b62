"""The bounds that no tier changes."""

MAX_CLIPS = 100
MAX_CLIP_BYTES = 4 * 1024**3
MAX_PROJECT_HOURS = 4
MAX_PROJECT_MS = MAX_PROJECT_HOURS * 3_600_000
# An 8K picture.
MAX_PIXELS = 8192 * 4320
MAX_SIDE = 8192
MIN_SIDE = 16
# Those that a user adds. An analysis makes as many as the footage calls for.
MAX_OWN_EDITS = 2000
MAX_OWN_CAPTIONS = 5000
MAX_OPEN_JOBS = 20
MAX_ATTEMPTS = 3
