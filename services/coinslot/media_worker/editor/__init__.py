"""The video editor. Only the two `app.py` files and the registry of job kinds import it."""
