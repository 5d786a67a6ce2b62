"""The operator's web pages. They call the admin RPCs as the administrator who is signed in."""
