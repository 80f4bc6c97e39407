"""The checked, immutable choice of design, family and options. Every fit and refit goes through it."""

from mixedrobust.model.model import Model, sample_of
from mixedrobust.model.options import build_model, check_family, choose_controls

__all__ = ["Model", "build_model", "check_family", "choose_controls", "sample_of"]
