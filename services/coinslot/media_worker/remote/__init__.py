"""Tasks: jobs that another server runs. A prediction is one such run, as that server sees it."""
