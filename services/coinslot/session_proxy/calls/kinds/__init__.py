"""The kinds of backend. Each turns an app's request into an exchange, or refuses it."""
