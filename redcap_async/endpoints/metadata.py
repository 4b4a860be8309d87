"""The data dictionary and its export field names."""

from collections.abc import Mapping
from typing import Any

from redcap_async.arguments import Names, optional_name, optional_names
from redcap_async.dictionary.web_headers import api_name
from redcap_async.endpoints.base import Endpoints
from redcap_async.errors import InputError
from redcap_async.files.readers.header_search import Guide
from redcap_async.files.readers.source import RecordSource, Source
from redcap_async.formats.cells import ROW_NUMBERS
from redcap_async.session.design_reading import read_codebook
from redcap_async.transport.api import reading
from redcap_async.transport.body import MAX_ARRAY_ITEMS
from redcap_async.types import CodebookEntry, Field, FieldName
from redcap_async.values.spelling import to_text


class Metadata(Endpoints):
    """The methods that read and replace the data dictionary."""

    async def export_metadata(
        self, *, fields: Names | None = None, forms: Names | None = None
    ) -> list[Field]:
        """Fetch the data dictionary. Needs API Export.

        Args:
            fields: Only these fields, beside any `forms`.
            forms: Only the fields of these instruments.

        Returns:
            A row for each field, in the project's order. The project's first field is its id.

        Raises:
            RedcapError: The server refused, or no usable reply came.

        Example:
            ```python
            labels = {f["field_name"]: f["field_label"] for f in await redcap.export_metadata()}
            ```
        """
        names, whole = optional_names(fields, "fields"), optional_names(forms, "forms")
        if (names, whole) != (None, None) and not names and not whole:
            return []
        if len(names or ()) + len(whole or ()) <= MAX_ARRAY_ITEMS:
            return await self._api.rows(reading("metadata", fields=names, forms=whole))
        wanted, wanted_forms = set(names or ()), set(whole or ())
        rows = await self._api.rows(reading("metadata"))
        return [r for r in rows if r["field_name"] in wanted or r["form_name"] in wanted_forms]

    async def export_codebook(self) -> list[CodebookEntry]:
        """Describe each column of an export, to label an analysis with. Needs API Export.

        Returns:
            A dict for each column, in the export's order, with any that this token may not see.

        Raises:
            RedcapError: The server refused, or no usable reply came.

        Example:
            ```python
            labels = {c["column"]: c["choices"] for c in await redcap.export_codebook()}
            print(labels["sex"])
            ```
        """
        return await read_codebook(self._api.recall())

    async def import_metadata(self, to_import: RecordSource, *, encoding: str | None = None) -> int:
        """Replace the data dictionary. Needs API Import and Project Design.

        Warning:
            A field that you leave out is deleted from the project. REDCap allows it only while the
            project is in development.

        Args:
            to_import: Rows like those of `export_metadata`, a data frame, or a file such as the CSV
                from REDCap's web page.
            encoding: The file's encoding, if it is not UTF-8 or UTF-16.

        Returns:
            How many fields were imported.

        Raises:
            InputError: The file has no fields, or a row has no field name.
            RedcapError: The server refused, or no usable reply came.
        """
        source = Source(to_import, encoding=encoding)
        source.expect(
            Guide(("field_name", "variable / field name"), has_footnotes=False, comes_from_php=True)
        )
        fields = [_as_field(*row) for row in await source.all_rows()]
        if source.file and not fields:
            raise InputError(
                f"{source.file.path.name} has no fields. Check that it is the right file."
            )
        return await self._import("metadata", fields)

    async def export_field_names(self, *, field: str | None = None) -> list[FieldName]:
        """List the column names that exports and imports use. Needs API Export.

        Args:
            field: Only this field's columns.

        Returns:
            A row for each field, and for each choice of a checkbox field.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._api.rows(
            reading("exportFieldNames", field=optional_name(field, "field"))
        )


def _as_field(number: int, row: Any) -> dict[str, str]:
    if not isinstance(row, Mapping):
        raise InputError("Pass a list of dicts, as export_metadata returns them, or a path.")
    field = dict.fromkeys(Field.__annotations__, "")
    for header, value in row.items():
        name = api_name(str(header))
        try:
            field[name] = to_text(value)
        except TypeError as error:
            raise InputError(f"Row {number}, {name}: {error}") from None
    field.pop(ROW_NUMBERS, None)
    if not field["field_name"]:
        raise InputError(
            f'Row {number} has no field name. A dictionary needs a "field_name" or '
            '"Variable / Field Name" column, filled in on every row.'
        )
    return field
