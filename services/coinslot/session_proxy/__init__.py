"""Relays apps' calls to GPU backends, and charges for them."""
