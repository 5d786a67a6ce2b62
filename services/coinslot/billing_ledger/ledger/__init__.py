"""The ledger: who has how much of each unit, and a journal of how that came to be."""
