"""Child processes that read untrusted media. They know nothing of users or jobs."""
