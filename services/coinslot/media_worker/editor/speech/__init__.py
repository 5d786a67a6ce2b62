"""Transcription. `transcription` and `endpoint` run in the worker, and the rest in a child."""
