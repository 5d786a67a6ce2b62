"""RevenueCat, which relays what users buy in any store through its SDKs."""
