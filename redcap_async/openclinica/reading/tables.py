"""A study's clinical data as tables."""

from contextlib import aclosing, closing
from functools import partial
from typing import TYPE_CHECKING

from redcap_async.arguments import keywords_among, one_of
from redcap_async.files.writers.sinks import OnMisfit
from redcap_async.formats.odm.grids import Grid, grids_of
from redcap_async.formats.odm.items import OdmItem
from redcap_async.formats.odm.metadata import OdmMetadata
from redcap_async.openclinica.reading.clinical import ClinicalReads, parsed
from redcap_async.openclinica.reading.study_read import ReadOptions, StudyRead
from redcap_async.reports import ProgressCallback
from redcap_async.transport.tasks import in_thread

if TYPE_CHECKING:
    import pyarrow


class StudyTables(ClinicalReads):
    """The method that lays a study out as tables."""

    async def export_tables(
        self,
        study: str,
        *,
        on_misfit: OnMisfit = "text",
        site: str | None = None,
        participant: str = "*",
        event: str = "*",
        form: str = "*",
        include_metadata: bool = False,
        include_audits: bool = False,
        include_notes: bool = False,
        show_archived: bool = False,
        by_participant: bool = False,
        progress: ProgressCallback | None = None,
    ) -> "dict[str, pyarrow.Table]":
        """Export a study as typed Arrow tables. Needs the `tables` extra.

        The other keywords are those of `export_clinical_data`.

        Args:
            study: The study's OID.
            on_misfit: What to do if a value does not fit its column's type. "text" keeps the column
                as text, with a warning. "null" makes the cell null, and lists it under `misfits` in
                the column's metadata.

        Returns:
            A table for each form and each repeating group, by OID.

        Raises:
            RedcapError: The server refused, or no usable reply came.

        Example:
            ```python
            tables = await oc.export_tables(study)
            print(tables["F_VITALS"].column_names)
            ```
        """
        from redcap_async.files.writers.odm_tables import table_of

        one_of(on_misfit, "on_misfit", "text", "null")
        design, grids = await self._grids(study, keywords_among(locals(), ReadOptions), progress)
        return {
            name: await in_thread(table_of, grid, design, on_misfit) for name, grid in grids.items()
        }

    async def _grids(
        self, study: str, options: ReadOptions, progress: ProgressCallback | None
    ) -> tuple[OdmMetadata, dict[str, Grid]]:
        with closing(StudyRead(self._api, self._site_hints, study, options, progress)) as read:
            known, _ = await read.design()
            if known.refusal:
                raise known.refusal
            async with aclosing(parsed(read, OdmItem)) as lists:
                items = [item async for found in lists for item in found]
        design = known.metadata
        lay_out = partial(grids_of, items, design, removed=bool(options.get("show_archived")))
        grids = await in_thread(lay_out)
        if (form := options.get("form", "*")) != "*":
            own = {form, *(design.forms[form].groups if form in design.forms else ())}
            grids = {name: grid for name, grid in grids.items() if grid.rows or name in own}
        return design, grids
