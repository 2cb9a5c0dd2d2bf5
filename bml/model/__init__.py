"""The model: its geometry, its rule, its lattices and what is measured on them."""

from bml.model.model import Model

__all__ = ["Model"]
