"""A Stripe account on loopback, for the real SDK. It was written from Stripe's documents."""
