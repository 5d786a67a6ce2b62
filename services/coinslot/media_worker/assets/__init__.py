"""A user's library of images, video and audio."""
