"""Holding a source's ids against the project's, so that a damaged one makes no new record."""

from collections.abc import Sequence
from functools import partial

from redcap_async.dictionary.fields import Dictionary
from redcap_async.errors import ApiError, RequestTimeoutError, TooLargeError, warn
from redcap_async.exports.stored_records import CannotCompareError, list_stored
from redcap_async.session.api import SessionApi
from redcap_async.transport.api import is_refusal
from redcap_async.values import ids
from redcap_async.values.ids import IdProblem, ProjectIds


class IdCheck:
    """Judges ids by their look alone, which is all that a source's own names for records allow."""

    def __init__(self, dictionary: Dictionary, *, from_text_file: bool) -> None:
        are_dates = dictionary.columns[dictionary.id_field].validation.startswith("date")
        self._by_its_look = partial(
            ids.problem_by_its_look, from_text_file=from_text_file, are_dates=are_dates
        )

    async def problems(self, records: Sequence[str]) -> dict[str, IdProblem]:
        return {record: found for record in set(records) if (found := self._by_its_look(record))}


class ProjectIdCheck(IdCheck):
    """Also asks which ids the project has. It lists them at most once, and only if that matters."""

    def __init__(
        self,
        api: SessionApi,
        dictionary: Dictionary,
        listed: ProjectIds | None,
        *,
        from_text_file: bool,
        by_look: bool,
    ) -> None:
        """The ids may be `listed` already. Without `by_look`, only twins are a problem."""
        super().__init__(dictionary, from_text_file=from_text_file)
        self._api = api
        self._dictionary = dictionary
        self._by_look = by_look
        self._has_asked, self._has_warned = listed is not None, False
        self._project = listed

    async def problems(self, records: Sequence[str]) -> dict[str, IdProblem]:
        odd = await super().problems(records) if self._by_look else {}
        if not self._has_asked and (odd or any(map(self._may_be_a_twin, records))):
            self._has_asked = True
            self._project = await self._ask(records)
        if (project := self._project) is None:
            if self._has_asked and any(map(ids.has_spare_zeros, records)):
                self._warn("This token cannot list the records")
            return odd
        lacking = [record for record in records if record not in project]
        twins = dict.fromkeys(filter(project.has_twin_of, lacking), ids.TWIN)
        return twins | {record: odd[record] for record in lacking if record in odd}

    def _may_be_a_twin(self, record: str) -> bool:
        return ids.is_number(record)

    async def _ask(self, records: Sequence[str]) -> ProjectIds | None:
        return await self._list()

    async def _list(self) -> ProjectIds | None:
        try:
            return ProjectIds(await list_stored(self._api, self._dictionary))
        except (TooLargeError, RequestTimeoutError):
            self._warn("The list of records is too much for the server")
        except CannotCompareError:
            pass
        except ApiError as error:
            if not is_refusal(error):
                raise
        return None

    def _warn(self, why: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(f"{why}, so check that the ids have the same zeros as the project's, as in 001.")


class SmallIdCheck(ProjectIdCheck):
    """Keeps a small write to one request, unless an id looks damaged.

    Where a project's ids do look so, its small writes share one listing for a minute. That can
    only pass an id: a rejection always rests on a fresh one.
    """

    def _may_be_a_twin(self, record: str) -> bool:
        return ids.has_spare_zeros(record)

    async def _ask(self, records: Sequence[str]) -> ProjectIds | None:
        recall = self._api.recall(may_remember=True)
        project: ProjectIds | None = await recall.get("ids", self._list)
        if project is None or recall.is_fresh:
            return project
        lacking = (record for record in records if record not in project)
        if any(project.has_twin_of(record) or self._by_its_look(record) for record in lacking):
            project = await recall.afresh().get("ids", self._list)
        return project
