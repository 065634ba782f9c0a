"""From a ``ModelSpec`` and a site's rows to a fitted model. ``fit_model.py`` is the way through."""
