"""Signing in with Apple, Google, Supabase or any OpenID Connect issuer."""
