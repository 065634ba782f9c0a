"""Train linear and logistic models over a network of agents who keep their own data.

The public names are listed in ``__init__.pyi``. Each loads on first use, so that importing the package, and
``torchdual --help``, do not wait for torch.
"""

import lazy_loader

from torchdual.released import keep_old_paths

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
keep_old_paths()
