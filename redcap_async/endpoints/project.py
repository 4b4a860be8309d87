"""The project itself, and the server's version."""

from collections.abc import Mapping
from pathlib import Path
from typing import TypedDict

from redcap_async.arguments import Names, StrPath, keywords_among, one_of, optional_names
from redcap_async.dictionary.fields import Dictionary
from redcap_async.dictionary.logic import check_logic
from redcap_async.endpoints.base import Endpoints, as_json
from redcap_async.errors import BadReplyError
from redcap_async.files.readers.opening import opened
from redcap_async.files.writers.downloads import fetch_file, save_file
from redcap_async.formats.text import TextDecoder
from redcap_async.transport.api import Call, reading, writing
from redcap_async.transport.reply import Reply
from redcap_async.transport.tasks import in_thread
from redcap_async.types import ProjectInfo, SavedFile


class _XmlOptions(TypedDict):
    return_metadata_only: bool
    records: Names | None
    fields: Names | None
    events: Names | None
    filter_logic: str | None
    export_survey_fields: bool
    export_data_access_groups: bool
    export_files: bool


class Project(Endpoints):
    """The methods that create a project, and read or change its settings."""

    async def create_project(
        self,
        project_title: str,
        purpose: int,
        *,
        purpose_other: str | None = None,
        project_notes: str | None = None,
        is_longitudinal: bool | None = None,
        surveys_enabled: bool | None = None,
        record_autonumbering_enabled: bool | None = None,
        odm: StrPath | None = None,
    ) -> str:
        """Create a project. Needs a super token.

        Args:
            project_title: Its title.
            purpose: 0 practice, 1 other, 2 research, 3 quality improvement or 4 operations.
            purpose_other: What the purpose is, if it is 1.
            project_notes: A description.
            is_longitudinal: Whether it has events.
            surveys_enabled: Whether it uses surveys.
            record_autonumbering_enabled: Whether REDCap gives the ids.
            odm: A project's XML to start from, as text or a path.

        Returns:
            The new project's token, for `with_token`.

        Raises:
            OutcomeUnknownError: The reply was lost. Look for the project before you try again.
            RedcapError: The server refused, or no usable reply came.
        """
        settings = {
            "project_title": project_title,
            "purpose": one_of(purpose, "purpose", 0, 1, 2, 3, 4),
            "purpose_other": purpose_other,
            "project_notes": project_notes,
            "is_longitudinal": is_longitudinal,
            "surveys_enabled": surveys_enabled,
            "record_autonumbering_enabled": record_autonumbering_enabled,
        }
        data = as_json([{name: value for name, value in settings.items() if value is not None}])
        xml = None if odm is None else await in_thread(_odm_bytes, odm)
        call = writing("project", idempotent=False, format="json", data=data, odm=xml)
        return await self._api.text(call, r'"?([0-9A-Za-z]{32})"?')

    async def export_project_info(self) -> ProjectInfo:
        """Fetch the project's settings. Needs API Export.

        Returns:
            Its id, title and settings.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        info: ProjectInfo = await self._api.one(reading("project"))
        return info

    async def import_project_info(self, to_import: Mapping[str, object]) -> int:
        """Change the project's settings. Needs API Import and Project Design.

        Args:
            to_import: The settings to change, named as in `export_project_info`.

        Returns:
            How many settings were accepted.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._api.count(
            writing("project_settings", idempotent=True, format="json", data=as_json(to_import))
        )

    async def export_project_xml(
        self,
        *,
        return_metadata_only: bool = False,
        records: Names | None = None,
        fields: Names | None = None,
        events: Names | None = None,
        filter_logic: str | None = None,
        export_survey_fields: bool = False,
        export_data_access_groups: bool = False,
        export_files: bool = False,
    ) -> str:
        """Fetch the project's design and data as CDISC ODM, in one request. Needs API Export.

        Args:
            return_metadata_only: The design alone. An empty list below has the same effect.
            records: Only the data of these ids.
            fields: Only the data of these fields.
            events: Only the data of these unique event names.
            filter_logic: Only the data that matches this REDCap logic.
            export_survey_fields: Add survey identifiers and timestamps.
            export_data_access_groups: Add each record's group.
            export_files: Add the attachments, which can make the XML very large.

        Returns:
            The XML.

        Raises:
            InputError: The filter is malformed, or a list has over 899 items.
            RedcapError: The server refused, or no usable reply came.
        """
        call = await self._xml_call(keywords_among(locals(), _XmlOptions))
        file = await fetch_file(self._api, call, "project.xml", _check_xml)
        return TextDecoder().decode(file.content, final=True)

    async def download_project_xml(
        self,
        path: StrPath,
        *,
        return_metadata_only: bool = False,
        records: Names | None = None,
        fields: Names | None = None,
        events: Names | None = None,
        filter_logic: str | None = None,
        export_survey_fields: bool = False,
        export_data_access_groups: bool = False,
        export_files: bool = False,
    ) -> SavedFile:
        """Save the project's design and data as CDISC ODM on disk. Needs API Export.

        The other keywords are those of `export_project_xml`.

        Args:
            path: A file, which is replaced. Or a folder, where the server's name is used and no
                file is replaced.

        Returns:
            The file's `path`, `size` and `content_type`, and the server's `name` for it.

        Raises:
            InputError: The filter is malformed, or a list has over 899 items.
            StorageError: The file could not be written.
            RedcapError: The server refused, or no usable reply came.
        """
        call = await self._xml_call(keywords_among(locals(), _XmlOptions))
        return await save_file(self._api, call, "project.xml", _check_xml, path)

    async def export_version(self) -> str:
        """Fetch the server's version. Needs API Export, or a super token.

        Returns:
            Text such as "15.2.1".

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._api.text(reading("version"), r'"?(\d+\.\d+\.\d+[\w.-]*)"?')

    async def _xml_call(self, options: _XmlOptions) -> Call:
        if logic := (options["filter_logic"] or "").strip():
            check_logic(logic, Dictionary(await self._api.rows(reading("metadata"))))
        lists = {
            "fields": optional_names(options["fields"], "fields"),
            "events": optional_names(options["events"], "events"),
            "records": optional_names(options["records"], "records"),
        }
        return reading(
            "project_xml",
            # REDCap would take an empty list for everything.
            returnMetadataOnly=bool(options["return_metadata_only"]) or [] in lists.values(),
            exportSurveyFields=bool(options["export_survey_fields"]),
            exportDataAccessGroups=bool(options["export_data_access_groups"]),
            exportFiles=bool(options["export_files"]),
            filterLogic=logic or None,
            **lists,
        )


def _odm_bytes(odm: StrPath) -> bytes:
    if isinstance(odm, str) and odm.lstrip("\ufeff \r\n").startswith("<"):
        return odm.lstrip("\ufeff \r\n").encode()
    with opened(Path(odm)) as file:
        return file.read()


def _check_xml(reply: Reply) -> None:
    reply.refuse_if_empty()
    if not reply.tail.rstrip().endswith(b"</ODM>"):
        raise BadReplyError("The project's XML is cut short. Leave out files, or some records.")
