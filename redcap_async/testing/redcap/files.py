"""Files on records, and the File Repository."""

import re
from dataclasses import replace
from typing import Any

from redcap_async.testing.redcap.context import Context, Methods, number
from redcap_async.testing.redcap.exports import may_export
from redcap_async.testing.redcap.form import File
from redcap_async.testing.redcap.state import Column, Key, Record
from redcap_async.testing.redcap.wire import RefusedError
from redcap_async.testing.server import Answer


def file_answer(file: File) -> Answer:
    name = re.sub(r'["\x00-\x1f\x7f]', "_", file.name)
    charset = ";charset=UTF-8" * file.content_type.startswith("text/")
    return Answer(file.content, content_type=f'{file.content_type}; name="{name}"{charset}')


def export_file(ctx: Context) -> Answer:
    record, key, column = _place(ctx)
    if not may_export(column, ctx.rights["forms_export"].get(column.form, 0)):
        raise RefusedError("You do not have the data export rights for this file", 403)
    if not (file := record.files.get((key, column.name))):
        raise RefusedError("There is no file to download for this record")
    ctx.manage("Download file", record)
    return file_answer(file)


def import_file(ctx: Context) -> Answer:
    record, key, column = _place(ctx, changing=True)
    record.files[key, column.name] = file = replace(_upload(ctx), doc_id=ctx.project.next_id())
    record.rows.setdefault(key, {})[column.name] = file.name
    ctx.log("record_edit", f"Upload file (API) {record.name}", column.name, record)
    return Answer()


def delete_file(ctx: Context) -> Answer:
    record, key, column = _place(ctx, changing=True)
    if not record.files.pop((key, column.name), None):
        raise RefusedError("There is no file to delete for this record")
    record.rows[key].pop(column.name, None)
    ctx.log("record_edit", f"Delete file (API) {record.name}", column.name, record)
    return Answer()


def create_folder(ctx: Context) -> Answer:
    project, name, parent = ctx.project, ctx.form.get("name"), _folder(ctx)
    taken = any((f["parent"], f["name"]) == (parent, name) for f in project.folders.values())
    if not 0 < len(name) <= 150 or taken:
        raise RefusedError("The folder's name is missing, too long, or already in use there")
    limits = {key: number(ctx.form.get(key, "0")) for key in ("dag_id", "role_id")}
    folder_id = project.next_id()
    project.folders[folder_id] = {"name": name, "parent": parent} | limits
    ctx.manage("Create folder in File Repository")
    return ctx.table([{"folder_id": folder_id}])


def list_folder(ctx: Context) -> Answer:
    project, parent = ctx.project, _folder(ctx)
    folders = [
        {"folder_id": folder_id, "name": folder["name"]} | _restriction(ctx, folder)
        for folder_id, folder in project.folders.items()
        if folder["parent"] == parent and _may_open(ctx, folder_id)
    ]
    files = [
        {"doc_id": i, "name": f.name} for i, (at, f) in project.documents.items() if at == parent
    ]
    return ctx.table(folders + files, columns=("folder_id", "doc_id", "name", "role", "dag"))


def _restriction(ctx: Context, folder: dict[str, Any]) -> dict[str, str]:
    """No real listing of a restricted folder was seen, so this gives the group's unique name."""
    groups = ctx.project.dags.items()
    names = [name for name, dag in groups if dag["data_access_group_id"] == folder["dag_id"]]
    return {"dag": names[0]} if names else {}


def export_document(ctx: Context) -> Answer:
    return file_answer(ctx.project.documents[_document(ctx)][1])


def import_document(ctx: Context) -> Answer:
    ctx.project.documents[ctx.project.next_id()] = _folder(ctx), _upload(ctx)
    ctx.manage("Upload file to File Repository")
    return Answer()


def delete_document(ctx: Context) -> Answer:
    del ctx.project.documents[_document(ctx)]
    ctx.manage("Delete file from File Repository")
    return Answer()


def _place(ctx: Context, *, changing: bool = False) -> tuple[Record, Key, Column]:
    column = ctx.project.columns.get(name := ctx.form.get("field"))
    if not column or column.kind != "file":
        raise RefusedError(f"The field '{name}' does not exist or is not a 'file' field")
    record, key = ctx.record(), ctx.key(column.form)
    if changing and ctx.is_locked(record, key, column.form):
        raise RefusedError("The field is on a form that is locked, so it cannot be changed")
    return record, key, column


def _upload(ctx: Context) -> File:
    if "file" not in ctx.form.files:
        raise RefusedError("No valid file was uploaded")
    return ctx.form.files["file"]


def _may_open(ctx: Context, folder_id: int) -> bool:
    """A folder's DAG keeps out users of other DAGs. Its role is stored and not enforced."""
    if not folder_id:
        return True
    folder = ctx.project.folders.get(folder_id)
    own = ctx.project.dags.get(ctx.rights["data_access_group"])
    if not folder or (own and folder["dag_id"] not in (0, own["data_access_group_id"])):
        return False
    return _may_open(ctx, folder["parent"])


def _folder(ctx: Context) -> int:
    if not _may_open(ctx, folder_id := number(ctx.form.get("folder_id", "0"))):
        raise RefusedError(
            f"The File Repository folder folder_id={folder_id} does not exist or else you do not "
            "have permission to that folder because it is DAG-restricted or Role-restricted."
        )
    return folder_id


def _document(ctx: Context) -> int:
    found = ctx.project.documents.get(doc_id := number(ctx.form.get("doc_id")))
    if not found or not _may_open(ctx, found[0]):
        raise RefusedError(f"The doc_id {doc_id} does not exist or is not accessible")
    return doc_id


METHODS: Methods = {
    ("file", "export"): (export_file, "api_export"),
    ("file", "import"): (import_file, "api_import"),
    ("file", "delete"): (delete_file, "api_import"),
    ("fileRepository", "createFolder"): (create_folder, "api_import file_repository"),
    ("fileRepository", "list"): (list_folder, "api_export file_repository"),
    ("fileRepository", "export"): (export_document, "api_export file_repository"),
    ("fileRepository", "import"): (import_document, "api_import file_repository"),
    ("fileRepository", "delete"): (delete_document, "api_import file_repository"),
}
