"""The failure probability of a structure, in few solver calls and with a true error bar.

The public names are in __init__.pyi. Each loads on first use, so that importing pfail costs almost nothing.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
