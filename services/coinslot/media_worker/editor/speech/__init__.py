"""Transcription. `transcription` runs in the worker, and the other modules in its child."""
