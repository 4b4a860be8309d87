"""On every path to an error, tokens and values stay out of logs and reprs."""

import dataclasses
import logging
import sys
import traceback
import warnings

import httpx

import redcap_async as ra
from redcap_async import errors
from redcap_async.files.locks import writing_in
from redcap_async.testing import Faults, OpenClinicaSandbox
from tests.support import BASELINE, NO_WAIT, is_batch, is_import, tapped

ID, VALUE = "zebra-4711", "okapi-0815"
ROWS = [{"study_id": f"{ID}-{n}", **BASELINE, "name": VALUE} for n in range(4)]


def failures(token):
    """Servers that quote back whatever they can."""
    echo = f"{token} {token.lower()} {ID} {VALUE}"
    yield from (
        httpx.ConnectError("refused"),
        httpx.ReadTimeout("slow"),
        httpx.LocalProtocolError(echo),
    )
    yield httpx.Response(302, headers={"location": f"https://other.invalid/?t={token}"})
    for status in (200, 400, 401, 403, 404, 413, 429, 500, 501, 503, 504):
        for body in (
            *(f'{{"error":"{echo}"}}', f"ERROR: {echo}", f"<hash><error>{echo}</error></hash>"),
            *(f"<html><title>{echo}</title>", f'[{{"study_id":"{echo}', echo, "[]"),
        ):
            yield httpx.Response(status, text=body)
    yield httpx.Response(400, text=f'ERROR: "{ID}-0","name","{VALUE}","Bad {echo}"')
    yield httpx.Response(200, text=f"banned due to suspected abuse {echo}")


def reprs(thing):
    yield repr(thing)
    if isinstance(thing, BaseException):
        yield from reprs(getattr(thing, "report", None))
        yield from reprs(thing.__cause__)
    elif isinstance(thing, ra.ImportReport):
        yield repr(thing.rejected)
    elif isinstance(thing, ra.ExportReport):
        yield repr(thing.failed)


class Watch:
    def __init__(self):
        self.kinds, self.reprs, self.messages = set(), [], []

    async def __call__(self, call):
        try:
            result = await call
        except ra.RedcapError as error:
            self.kinds |= {type(error), type(error.__cause__)}
            self.reprs += reprs(error)
            self.messages += traceback.format_exception(error, limit=0)
        else:
            # Rows are what was asked for; everything that we wrap them in is judged.
            for one in result if isinstance(result, list) else [result]:
                if dataclasses.is_dataclass(one):
                    self.reprs += reprs(one)


async def test_no_error_path_leaks(sandbox, token, redcap, tmp_path, caplog, monkeypatch):
    caplog.set_level(logging.DEBUG)
    watch = Watch()
    await redcap.import_records(ROWS)
    await watch(redcap.lock(f"{ID}-3", instrument="vitals"))
    (tmp_path / "bad.csv").write_text(f"study_id,name\n{ID},{VALUE},{VALUE}\n")
    (tmp_path / "bad.xml").write_text(f'<!DOCTYPE a [<!ENTITY b "{VALUE}">]><ODM/>')
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        for failure in failures(token):

            async def fail(form, send, failure=failure):
                if is_batch(form) or is_import(form) or "action" in form:
                    if isinstance(failure, Exception):
                        raise failure
                    return httpx.Response(
                        failure.status_code, headers=failure.headers, content=failure.content
                    )

            for call in (
                lambda client: client.export_records(),
                lambda client: client.import_records(ROWS[:2], validate=False, on_invalid="skip"),
                lambda client: client.import_records(
                    ROWS[:2], validate=False, force_auto_number=True
                ),
                lambda client: client.delete_records([f"{ID}-{n}" for n in range(900)]),
                lambda client: client.rename_record(ID, VALUE),
            ):
                async with tapped(sandbox, token, fail, retry=ra.RetryPolicy(2, 0, 0))[0] as client:
                    await redcap.aclose()  # or a ban would outlive this session
                    await watch(call(client))
                    watch.reprs.append(repr(client) + repr(vars(client)))
        client = sandbox.connect(token, retry=NO_WAIT)
        await watch(
            client.import_records([ROWS[0] | {"pulse": VALUE, "weight": "-1", "sex": VALUE}])
        )
        await watch(client.import_records([ROWS[0] | {"pulse": "9999"}]))
        await watch(client.import_records(tmp_path / "bad.csv"))
        await watch(client.import_records(tmp_path / "bad.xml"))
        await watch(client.download_records(tmp_path / "no" / "a.csv"))
        await watch(client.upload_attachments([{"record": ID, "field": "ecg", "path": VALUE}]))
        await client.import_file(f"{ID}-0", "consent_form", VALUE, b"x", event="baseline_arm_1")

        async def no_files(form, send):
            return httpx.Response(500) if form["content"] == "file" else None

        await watch(tapped(sandbox, token, no_files)[0].download_attachments(tmp_path / "files"))
        sandbox.faults = Faults(max_cells=1)
        await watch(ra.export_projects({"a": client}, tmp_path / "out"))
        with writing_in(tmp_path / "files"):
            await watch(client.download_attachments(tmp_path / "files"))
        secrets = [token, *await openclinica_paths(watch)]
        with monkeypatch.context() as patch:
            patch.setitem(sys.modules, "xlrd", None)
            patch.delitem(sys.modules, "redcap_async.files.readers.xls_sheets", raising=False)
            (tmp_path / "a.xlsx").touch()
            sandbox.faults = Faults()
            await watch(client.import_records(tmp_path / "a.xlsx"))

    every = {
        kind
        for kind in vars(errors).values()
        if isinstance(kind, type) and issubclass(kind, ra.RedcapError)
    }
    assert every - watch.kinds == {ra.RedcapError, ra.TransferError}, (
        "only the bases are never raised"
    )
    shown = "\n".join(
        [caplog.text, *watch.reprs, *(str(warning.message) for warning in warned)]
    ).lower()
    assert "retrying" in shown
    for private in (*secrets, ID, VALUE):
        assert private.lower() not in shown
    for secret in secrets:
        assert secret.lower() not in "".join(watch.messages).lower()


async def openclinica_paths(watch):
    site = OpenClinicaSandbox(job_seconds=99)
    site.add_study("S", sites=["T"], forms={})
    async with site.connect() as oc, site.connect(password=site.password + "x") as wrong:
        await watch(oc.export_clinical_data("S", participant=ID))
        await watch(oc.create_event("S", "T", ID, "E", "2024-01-31"))
        await watch(oc.add_participant("S", "T", ID, email=VALUE))
        job = await oc.import_clinical_data(
            [item := ra.OdmItem(ID, "E", "F", "G", "I", VALUE, study="S")]
        )
        await watch(job.wait(timeout=0))
        await watch(wrong.list_participants("S"))
        watch.reprs += [repr(item), repr(job), repr(oc), repr(vars(oc))]
    return [site.password, *site._tokens]
