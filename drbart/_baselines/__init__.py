"""The paper's competing methods. Each is one file or package, and `base.py` says what it writes."""

# ArviZ leaves a lazy NumPyro in `sys.modules`. If a submodule is the first thing asked of that,
# Python imports the submodule twice, and the second copy lacks its own submodules.
from numpyro import __version__  # noqa: F401
