"""The ledger's bounds. Together they keep every stored sum inside 64 bits."""

# One grant, hold or charge, and the most that an accumulating grant grows to.
MAX_AMOUNT_MILLI = 10**15

# The rest are for one user in one unit.
MAX_TOTAL_MILLI = 10**18
MAX_LIVE_GRANTS = 10_000
MAX_PERIODIC_GRANTS = 100
MAX_OPEN_HOLDS = 1_000
MAX_CATCH_UP_STEPS = 1_000
