"""What customers rent by the month, and the history that it is billed from."""
