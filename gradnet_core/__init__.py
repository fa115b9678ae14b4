"""Design networks by gradient descent. `__init__.pyi` lists the public names."""

import lazy_loader

# Names load on first use, so that reading and checking files does not wait for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
