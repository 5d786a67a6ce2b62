"""The bounds that no tier changes."""

MAX_CLIPS = 100
MAX_CLIP_BYTES = 4 * 1024**3
MAX_PROJECT_HOURS = 4
MAX_PROJECT_MS = MAX_PROJECT_HOURS * 3_600_000
# An 8K picture.
MAX_PIXELS = 8192 * 4320
MAX_SIDE = 8192
MIN_SIDE = 16
MAX_SOUND_TRACKS = 32
# Edits and captions that a user adds. An analysis makes as many as the footage calls for.
MAX_OWN_EDITS = 2000
MAX_OWN_CAPTIONS = 5000
MAX_OPEN_JOBS = 20
MAX_ATTEMPTS = 3

MAX_ASSETS = 5000
# The largest photograph that a phone takes.
MAX_IMAGE_PIXELS = 210_000_000
MAX_KEPT_IMAGE_SIDE = 3840
MIN_EXCERPT_MS = 200
# On the screen at once.
MAX_LAYERS = 8
MAX_MUSIC = 50
MAX_DRAFTS = 50
# In one draft. The protos check a request against the same number.
MAX_OVERRIDES = 2000
MAX_ANALYSIS_PRESETS = 20
MAX_PREVIEW_PRESETS = 30
# The limit for global models, and separately for each project's own.
MAX_MODELS = 20
