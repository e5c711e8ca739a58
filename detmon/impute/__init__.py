"""Fills gaps, and names the method behind each filled value."""

from detmon.impute.gaps import SOURCES
from detmon.impute.imputer import Imputer

__all__ = ["SOURCES", "Imputer"]
