__version__ = "0.2.0"

FORMAT_VERSION = 1
"""Version of the products' layout and headers. Raise it only together with a migration."""
