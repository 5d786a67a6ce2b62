"""The rules of editing, with no I/O. Times are milliseconds, and spans are half-open."""
