"""The metered proxy: it admits a call to a backend of the catalog, relays it and charges it."""
