"""The terms that the location and the log variance are sums of, each in one file.

Importing a term's module is what lets a model file name its `kind`.
"""

from drbart._drbart.terms.forest import Forest
from drbart._drbart.terms.group import Group
from drbart._drbart.terms.linear import Linear
from drbart._drbart.terms.noise import Constant
from drbart._drbart.terms.offset import Offset

__all__ = ["Constant", "Forest", "Group", "Linear", "Offset"]
