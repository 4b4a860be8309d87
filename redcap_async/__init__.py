"""An async client for REDCap and OpenClinica 4.

Public: the names below, and those in `redcap_async.types`, `redcap_async.openclinica` and
`redcap_async.testing`. Every other module is private, and may change in any release.
"""

from redcap_async.client import AsyncRedcap
from redcap_async.endpoints.modules import ModuleReply
from redcap_async.errors import (
    ApiError,
    AttachmentsIncompleteError,
    AuthenticationError,
    BadReplyError,
    BannedError,
    DeleteIncompleteError,
    ExportIncompleteError,
    ImportIncompleteError,
    InputError,
    JobIncompleteError,
    LimitError,
    MissingExtraError,
    OpenClinicaError,
    OutcomeUnknownError,
    PermissionDeniedError,
    RedcapError,
    RedcapWarning,
    RedirectError,
    RequestTimeoutError,
    ServerBusyError,
    ServerError,
    StorageError,
    TooLargeError,
    TransferError,
    UnreachableError,
)
from redcap_async.exports.selection import ExportOptions
from redcap_async.files.odm_files import read_odm_tables
from redcap_async.files.readers.record_files import read_odm, read_records
from redcap_async.files.writers.dataframes import to_dataframe
from redcap_async.formats.odm.items import OdmEntry, OdmItem
from redcap_async.formats.odm.metadata import OdmMetadata
from redcap_async.openclinica import AsyncOpenClinica
from redcap_async.projects.project_list import open_projects
from redcap_async.projects.project_run import export_projects
from redcap_async.reports import (
    Attachment,
    AttachmentReport,
    Change,
    Download,
    ExportReport,
    ImportPreview,
    ImportReport,
    NotRestored,
    Progress,
    Rejection,
    RestoreReport,
    SyncReport,
)
from redcap_async.transport.retry import RetryPolicy
from redcap_async.triggers import Trigger, parse_trigger

__all__ = [
    "ApiError",
    "AsyncOpenClinica",
    "AsyncRedcap",
    "Attachment",
    "AttachmentReport",
    "AttachmentsIncompleteError",
    "AuthenticationError",
    "BadReplyError",
    "BannedError",
    "Change",
    "DeleteIncompleteError",
    "Download",
    "ExportIncompleteError",
    "ExportOptions",
    "ExportReport",
    "ImportIncompleteError",
    "ImportPreview",
    "ImportReport",
    "InputError",
    "JobIncompleteError",
    "LimitError",
    "MissingExtraError",
    "ModuleReply",
    "NotRestored",
    "OdmEntry",
    "OdmItem",
    "OdmMetadata",
    "OpenClinicaError",
    "OutcomeUnknownError",
    "PermissionDeniedError",
    "Progress",
    "RedcapError",
    "RedcapWarning",
    "RedirectError",
    "Rejection",
    "RequestTimeoutError",
    "RestoreReport",
    "RetryPolicy",
    "ServerBusyError",
    "ServerError",
    "StorageError",
    "SyncReport",
    "TooLargeError",
    "TransferError",
    "Trigger",
    "UnreachableError",
    "export_projects",
    "open_projects",
    "parse_trigger",
    "read_odm",
    "read_odm_tables",
    "read_records",
    "to_dataframe",
]
