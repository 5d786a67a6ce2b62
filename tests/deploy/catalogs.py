"""Small catalogs for the chart and for Compose."""

CORE = """
default_tier = "basic"
tiers.basic.rank = 0
units.credits.label = "credits"
units.gpu_seconds.label = "seconds"
"""
TASK = """
[tasks.restyle]
kind = "cog"
url = "http://cog:5000"
unit = "credits"
per_call = 4
fields = ["prompt"]
"""
# Each with whether it has jobs for a worker.
NEEDS_WORKER = {
    "no modules": (f"modules = []{CORE}", False),
    "jam": (f'\ufeffmodules = [\r\n  "jam",\r\n  # "editor",\r\n]{CORE}[tasks]', False),
    "editor": (f"modules = [' Editor ']{CORE}", True),
    "tasks": (f"modules = []{CORE}{TASK}", True),
    "every module": (f"# modules = []{CORE}", True),
}
