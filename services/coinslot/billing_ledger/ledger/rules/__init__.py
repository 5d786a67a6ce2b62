"""The ledger's rules, free of I/O. Each changes an `Account` and leaves journal entries on it."""
