"""python client.py PICTURE: uploads it, has it restyled, and writes restyled.png."""

import sys
from pathlib import Path

from coinslot.client import User

with User("http://127.0.0.1:8000") as user:
    user.sign_in("/auth/mock-login", test_user_id="demo")
    values = {"image": Path(sys.argv[1]), "prompt": "sepia"}
    job = user.run("restyle", values, on_progress=lambda job: print(f"{job['progress']:.0%}"))
    user.download(job["output"], Path("restyled.png"))
    print(f"restyled.png cost {job['cost']:g} {job['unit']}")
