"""An async client for REDCap."""

from redcap_async.errors import InputError, LimitError, RedcapError, RedcapWarning

__all__ = ["InputError", "LimitError", "RedcapError", "RedcapWarning"]
