"""The worker role. What it needs to know of a tier was frozen on the job at submission."""
