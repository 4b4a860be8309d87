"""Sandbox servers for tests. They share no request or validation logic with the client."""

from redcap_async.extras import needs_extra as _needs_extra

with _needs_extra("sandbox"):
    from redcap_async.testing.faults import Faults, Traffic
    from redcap_async.testing.openclinica.sandbox import OpenClinicaSandbox
    from redcap_async.testing.redcap.modules import ModuleRequest
    from redcap_async.testing.sandbox import Sandbox

__all__ = ["Faults", "ModuleRequest", "OpenClinicaSandbox", "Sandbox", "Traffic"]
