"""What the platform uses of the core beyond its public names. `_internal.pyi` lists it.

None of it is promised to users.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub("gradnet_core", __file__)
