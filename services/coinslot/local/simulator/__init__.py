"""A stand-in for the GPU backend: its protocol and its awkward habits, with no GPU and no model."""

from coinslot.local.simulator.routes import Simulator

__all__ = ["Simulator"]
