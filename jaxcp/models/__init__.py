"""Presets: each paper's model, in that paper's notation."""

import lazy_loader

# Each preset loads on first use, since some need NumPyro. __init__.pyi lists them.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
