"""Users' files and assets, the queue of paid jobs, and the video editor built on them."""
