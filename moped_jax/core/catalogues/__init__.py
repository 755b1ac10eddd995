"""From a ``Catalogue`` and a model to the targets of its objects."""
