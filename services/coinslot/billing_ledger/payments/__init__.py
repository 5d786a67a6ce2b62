"""What every store shares: the inbox, purchases, paid tiers and reconciliation."""
