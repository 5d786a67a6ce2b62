"""Projects of uploaded clips, and the jobs that transcribe, cut and export them."""
