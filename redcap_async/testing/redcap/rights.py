"""The rights of users and roles."""

from collections.abc import Mapping
from typing import Any

from redcap_async.testing.redcap.context import number
from redcap_async.testing.redcap.state import Project

FLAGS = (
    *("design", "alerts", "user_rights", "data_access_groups", "reports", "stats_and_charts"),
    *("manage_survey_participants", "calendar", "data_import_tool", "data_comparison_tool"),
    *("logging", "email_logging", "file_repository", "data_quality_create"),
    *("data_quality_execute", "api_export", "api_import", "api_modules", "mobile_app"),
    *("mobile_app_download_data", "record_create", "record_rename", "record_delete"),
    *("lock_records_customization", "lock_records", "lock_records_all_forms", "random_perform"),
)
PROFILE = ("email", "firstname", "lastname", "expiration", "data_access_group")


def no_rights() -> dict[str, Any]:
    return dict.fromkeys(FLAGS, 0) | {"forms": {}, "forms_export": {}}


def new_user(username: str) -> dict[str, Any]:
    profile = dict.fromkeys((*PROFILE, "unique_role_name"), "")
    return {"username": username} | profile | no_rights()


def granted(
    project: Project, holder: Mapping[str, Any], given: Mapping[str, Any]
) -> dict[str, Any]:
    """A copy of a user or role, with the rights that are given changed."""
    result = dict(holder)
    result |= {flag: number(given[flag] or 0) for flag in FLAGS if flag in given}
    if given.get("data_export", "") != "":
        result["forms_export"] = dict.fromkeys(project.forms, number(given["data_export"]))
    for name in ("forms", "forms_export"):
        forms = given.get(name) or {}
        if isinstance(forms, str):
            forms = dict(pair.partition(":")[::2] for pair in forms.split(","))
        result[name] = result[name] | {form: number(right or 0) for form, right in forms.items()}
    return result


def shown(project: Project, holder: Mapping[str, Any]) -> dict[str, Any]:
    forms = {
        name: {form: holder[name].get(form, 0) for form in project.forms}
        for name in ("forms", "forms_export")
    }
    hidden = () if project.info["randomization_enabled"] else ("random_perform",)
    return {name: value for name, value in holder.items() if name not in hidden} | forms
