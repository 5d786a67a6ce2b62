"""Who is calling: tokens, service credentials, keys and TLS. Also encryption of stored secrets."""
