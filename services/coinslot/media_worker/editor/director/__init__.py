"""The AI director, and the language models that it asks."""
