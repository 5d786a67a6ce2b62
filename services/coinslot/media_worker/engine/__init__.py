"""FFmpeg, in child processes. It works on local files, and knows nothing of users or jobs."""
