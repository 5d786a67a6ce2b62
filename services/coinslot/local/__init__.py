"""Development only: embedded infrastructure, its supervisor, and the GPU simulator."""
