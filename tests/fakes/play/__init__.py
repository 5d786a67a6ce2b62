"""Google Play on loopback, written from its documents. It has never been compared with Google."""
