"""Credit: who has how much of what, and why."""
