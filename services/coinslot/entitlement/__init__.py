"""What each user may use."""
