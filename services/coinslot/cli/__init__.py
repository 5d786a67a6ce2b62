"""The `coinslot` command."""
