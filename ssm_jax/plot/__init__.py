"""Plots of results, readable in grey and by the colour-blind. Matplotlib loads on first use.

Each but `overview` draws on `ax`, by default a new figure's, and returns the axes. `site` and
`variable` choose one of several; by default the sites' total if there is one, or else the first.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
