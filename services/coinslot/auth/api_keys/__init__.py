"""Users' API keys, and the credentials of an operator's own services."""
