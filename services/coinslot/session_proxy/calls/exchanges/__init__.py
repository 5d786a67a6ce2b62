"""The ways to relay and price a call: by its tokens, or as bytes by the call or the second."""
