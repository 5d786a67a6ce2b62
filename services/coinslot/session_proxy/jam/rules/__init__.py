"""Every way in which a session changes, as pure functions. Nothing here does I/O.

A rule is applied to the session's locked row, which may have changed since the caller read it. If
the rule no longer applies, it returns the session unchanged.
"""
