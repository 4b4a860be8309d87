"""Users, roles and data access groups."""

import secrets
from typing import Any

from redcap_async.testing.redcap.context import Context, Methods
from redcap_async.testing.redcap.rights import PROFILE, granted, new_user, no_rights, shown
from redcap_async.testing.redcap.wire import RefusedError
from redcap_async.testing.server import Answer

_DAG, _ROLE = "data_access_group", "unique_role_name"


def export_users(ctx: Context) -> Answer:
    project, rows = ctx.project, []
    for _, user in sorted(project.users.items()):
        row = shown(project, user | project.roles.get(user[_ROLE], {}))
        group = project.dags.get(user[_DAG], {})
        row[f"{_DAG}_id"] = group.get(f"{_DAG}_id", "")
        row[f"{_DAG}_label"] = group.get(f"{_DAG}_name", "")
        rows.append({key: value for key, value in row.items() if key not in (_ROLE, "role_label")})
    return ctx.table(rows, "users")


def import_users(ctx: Context) -> Answer:
    project, changed = ctx.project, {}
    for row in ctx.data():
        if not (name := row.get("username")):
            raise RefusedError("Each user must have a username")
        _check(_DAG, row.get(_DAG, ""), project.dags)
        user = granted(project, project.users.get(name) or new_user(name), row)
        changed[name] = user | {key: row[key] for key in PROFILE[3:] if key in row}
    for name in changed:
        ctx.log("user", f"{'Update' if name in project.users else 'Add'} user {name}")
    project.users |= changed
    return ctx.text(len(changed))


def delete_users(ctx: Context) -> Answer:
    names = ctx.to_delete("users", ctx.project.users)
    for name in names:
        ctx.log("user", f"Delete user {name}")
        del ctx.project.users[name]
    return ctx.text(len(names))


def export_roles(ctx: Context) -> Answer:
    def as_text(value: Any) -> Any:
        return {k: as_text(v) for k, v in value.items()} if isinstance(value, dict) else str(value)

    roles = ctx.project.roles.values()
    return ctx.table([as_text(shown(ctx.project, role)) for role in roles], "users")


def import_roles(ctx: Context) -> Answer:
    project, changed = ctx.project, {}
    for row in ctx.data():
        _check(_ROLE, row.get(_ROLE, ""), project.roles)
        name = row.get(_ROLE) or f"U-{secrets.token_hex(5).upper()}"
        role = project.roles.get(name) or {_ROLE: name, "role_label": ""} | no_rights()
        changed[name] = granted(project, role, row)
        changed[name]["role_label"] = row.get("role_label") or role["role_label"]
        if not changed[name]["role_label"]:
            raise RefusedError("A new role must have a role_label")
    for name, role in changed.items():
        ctx.log("user", f"{'Edit' if name in project.roles else 'Create'} role", role["role_label"])
    project.roles |= changed
    return ctx.text(len(changed))


def delete_roles(ctx: Context) -> Answer:
    project = ctx.project
    names = ctx.to_delete("roles", project.roles)
    for name in names:
        role = project.roles.pop(name)
        ctx.log("user", "Delete role", role.pop("role_label"))
        for user in project.users.values():
            if user[_ROLE] == name:  # its members keep the rights that they had
                user |= role | {_ROLE: ""}
    return ctx.text(len(names))


def export_role_assignments(ctx: Context) -> Answer:
    users = [user for _, user in sorted(ctx.project.users.items())]
    return ctx.table([{key: user[key] for key in ("username", _ROLE, _DAG)} for user in users])


def import_role_assignments(ctx: Context) -> Answer:
    rows = [
        {"username": row.get("username", ""), _ROLE: row.get(_ROLE, "")}
        | ({_DAG: row[_DAG]} if _DAG in row else {})
        for row in ctx.data()
    ]
    return _assign(ctx, rows, "Assign users to roles")


def export_dag_assignments(ctx: Context) -> Answer:
    users = sorted(ctx.project.users.items())
    return ctx.table([{"username": name, f"redcap_{_DAG}": user[_DAG]} for name, user in users])


def import_dag_assignments(ctx: Context) -> Answer:
    rows = [
        {"username": r.get("username", ""), _DAG: r.get(f"redcap_{_DAG}", "")} for r in ctx.data()
    ]
    return _assign(ctx, rows, "Assign users to data access groups")


def switch_dag(ctx: Context) -> Answer:
    """The sandbox lets every user switch to every group."""
    rows = [{"username": ctx.username, _DAG: ctx.form.get("dag")}]
    return _assign(ctx, rows, "Switch data access group")


def export_dags(ctx: Context) -> Answer:
    ctx.manage("Export DAGs")
    columns = (f"{_DAG}_name", "unique_group_name", f"{_DAG}_id")
    return ctx.table(list(ctx.project.dags.values()), "dags", columns)


def import_dags(ctx: Context) -> Answer:
    project, rows = ctx.project, ctx.data()
    for row in rows:
        _check("unique_group_name", row.get("unique_group_name", ""), project.dags)
        if not row.get(f"{_DAG}_name"):
            raise RefusedError(f"Each group must have a {_DAG}_name")
    for row in rows:
        name, label = row.get("unique_group_name"), row[f"{_DAG}_name"]
        if name not in project.dags:
            project.add_dag(label)
        elif project.dags[name][f"{_DAG}_name"] != label:
            project.rename_dag(name, label)
    return ctx.changed_design("Import data access groups", len(rows))


def delete_dags(ctx: Context) -> Answer:
    project = ctx.project
    names = ctx.to_delete("dags", project.dags)
    for name in names:
        del project.dags[name]
    for record in project.records.values():
        record.dag *= record.dag not in names
    for user in project.users.values():
        user[_DAG] *= user[_DAG] not in names
    return ctx.changed_design("Delete data access groups", len(names))


def _assign(ctx: Context, rows: list[dict[str, Any]], what: str) -> Answer:
    project = ctx.project
    for row in rows:
        _check("username", row["username"] or "(blank)", project.users)
        _check(_DAG, row.get(_DAG, ""), project.dags)
        _check(_ROLE, row.get(_ROLE, ""), project.roles)
    for row in rows:
        project.users[row["username"]] |= row
    return ctx.changed_design(what, len(rows))


def _check(what: str, name: str, existing: dict[str, Any]) -> None:
    if name and name not in existing:
        raise RefusedError(f"The {what} '{name}' does not exist in the project")


METHODS: Methods = {
    ("user", "export"): (export_users, "api_export user_rights"),
    ("user", "import"): (import_users, "api_import user_rights"),
    ("user", "delete"): (delete_users, "api_import user_rights"),
    ("userRole", "export"): (export_roles, "api_export user_rights"),
    ("userRole", "import"): (import_roles, "api_import user_rights"),
    ("userRole", "delete"): (delete_roles, "api_import user_rights"),
    ("userRoleMapping", "export"): (export_role_assignments, "api_export user_rights"),
    ("userRoleMapping", "import"): (import_role_assignments, "api_import user_rights"),
    ("dag", "export"): (export_dags, "api_export data_access_groups"),
    ("dag", "import"): (import_dags, "api_import data_access_groups"),
    ("dag", "delete"): (delete_dags, "api_import data_access_groups"),
    ("dag", "switch"): (switch_dag, "api_import"),
    ("userDagMapping", "export"): (export_dag_assignments, "api_export data_access_groups"),
    ("userDagMapping", "import"): (import_dag_assignments, "api_import data_access_groups"),
}
