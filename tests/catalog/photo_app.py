"""A catalog with no module."""

PHOTO_APP = """
modules = []
default_tier = "basic"

[units]
credits = { label = "credits", low_at = 5, cost = 0.002 }

[welcome_credit]
credits = 20

[features]
hd_upscale = false
max_batch_size = 1
queue = "shared"

[tiers.basic]
rank = 0
allowances = { credits = 10 }

[tiers.pro]
rank = 1
features = { hd_upscale = true, max_batch_size = 8 }
allowances = { credits = 500 }

[products.pack_100]
label = "100 credits"
credits = { credits = 100 }
apple_id = "pack_100"
"""
