"""Checkout, subscriptions, refunds and usage meters at Stripe."""
