"""Who does what, and how often.

Each topic's module has `ACTIVITIES`: by name, a function of an app that says whether it happened.
"""

import asyncio
import itertools
import random

from tests.faults.chaos.users import buying, chatting, editing, jamming, renting, subscribing, tasks
from tests.faults.chaos.users.app import App, Surprise

_TOPICS = (jamming, buying, editing, chatting, tasks, subscribing, renting)
ACTIVITIES = [name for topic in _TOPICS for name in topic.ACTIVITIES]
# As many as the catalog has slots for rent.
_RENTERS_AT_ONCE = 2


async def regulars(apps, others=(editing, chatting, tasks)):
    """All of them jam and buy packs, and each third has the next of the `others`, if any."""

    async def live(app, third):
        if not app.headers:
            await app.sign_in()
        topics = (jamming, buying, *others[third : third + 1])
        same = itertools.repeat(app)
        await asyncio.gather(
            *(_keep_doing(app.scene, t.ACTIVITIES, same, app.random) for t in topics)
        )

    await asyncio.gather(*(live(app, n % 3) for n, app in enumerate(apps)))


async def newcomers(scene, seed, signed_up):
    """Each subscription and each rental is a new user's, whose app is added to `signed_up`."""

    def apps(name):
        while True:
            signed_up.append(App(scene, f"{name}-{len(signed_up)}", seed))
            yield signed_up[-1]

    lanes = [("subscriber", {name: life}) for name, life in subscribing.ACTIVITIES.items()]
    lanes += [("renter", renting.ACTIVITIES)] * _RENTERS_AT_ONCE
    dice = random.Random(seed)
    await asyncio.gather(*(_keep_doing(scene, does, apps(name), dice) for name, does in lanes))


async def _keep_doing(scene, activities, apps, dice):
    """Take the activities in turn. When the time is up, go on until one has happened here, and
    each has happened to somebody, so that a short run still has everything to audit.
    """
    done_once = False
    while True:
        pause = dice.uniform(0, 2 * scene.pause_seconds)
        overtime = pause >= scene.seconds_left
        await asyncio.sleep(dice.uniform(0, 3) if overtime else pause)
        missing = [name for name in activities if overtime and not scene.happened[name]]
        if overtime and done_once and not missing:
            return
        name, app = min(missing or activities, key=scene.tried.__getitem__), next(apps)
        scene.tried[name] += 1
        try:
            if await activities[name](app):
                scene.happened[name] += 1
                done_once = True
        except Surprise as surprise:
            app.diary.surprises.append(str(surprise))
        scene.last_done = name
        if overtime and app.diary.surprises:
            return
