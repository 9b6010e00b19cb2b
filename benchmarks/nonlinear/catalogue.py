"""Every nonlinear model, by name."""

from nonlinear import decks, frames, ground, shaking  # noqa: F401
from nonlinear.model import MODELS

__all__ = ["MODELS"]
