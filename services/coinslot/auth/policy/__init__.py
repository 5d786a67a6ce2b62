"""What every service asks auth for: ended sign-ins, and rate limits."""
