"""Stores that report one transaction at a time: the App Store, and those behind RevenueCat."""
