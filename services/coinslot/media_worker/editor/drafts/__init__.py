"""Choices that a user saves for later: drafts of one project, and presets for any."""
