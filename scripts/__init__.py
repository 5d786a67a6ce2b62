"""Tools for working on Coinslot. They are not part of the wheel."""
