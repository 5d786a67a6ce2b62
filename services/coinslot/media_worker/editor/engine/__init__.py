"""Renders an export with FFmpeg, from local files."""
