"""The library's messages, with flags in place of its keywords."""

import re
from collections.abc import Callable

# The library names its cures as keywords.
_FLAGS: dict[str, str | Callable[[re.Match[str]], str]] = {
    r'\b(encoding|date_format)="([\w-]+)"( or "MDY")?': r"--\1 \2\3",
    r'"MDY"': "MDY",
    r"\b(sheet|records|events|date_begin|date_end)=(?!\S*\w)": r"--\1",
    r"--date_": "--date-",
    r"\bdate_format\b": "--date-format",
    r"\bvalidate=False": "--no-validate",
    r"\ballow_http=True": "--allow-http",
    r"\bescape_formulas=True": "--escape-formulas",
    r"\bverify=": "--ca-file",
    r"\bforce_auto_number\b": "--auto-number",
    r"\bfilter_logic\b": "--filter",
    r"\bfull=True": "--full",
    r"\bbackup=True": "--backup",
    r"\bUse import_records\b": "Use the import command",
    r"\b(begin|end)_time\b": r"--\1",
    r"\bdownload_attachments\b": "`files download`",
    r"\buse sync_records\b": "use the sync command",
    r"; error\.report\.failed lists each": "",
    r"\bread_back\b": "--read-back",
    r"\bconcurrency=1": "--concurrency 1",
    r"\brate_limit_store\b": "--rate-limit-store",
    r"\brequests_per_minute\b": "--requests-per-minute",
    r'\bwith raw_or_label="raw"': "with codes",
    r'\braw_or_label="label"': "--labels",
    r'\bna_values=\["(.+?)"\]': r"--na-values \1",
    r"\bonly_changed=True": "--only-changed",
    r"\bna_values=\[\]": '--na-values ""',
    r'\bignore_columns=(?:\["(\w+)"\])?': lambda m: f"--ignore-columns {m[1] or ''}".rstrip(),
    r'\bon_invalid="skip"': "--skip-invalid",
    r'\buse record_type="flat"': "leave out --eav",
    r"\brecord_type\b": "--eav",
    r"\braw_or_label_headers\b": "--label-headers",
    r"\bdate_(begin|end)\b": r"--date-\1",
    r"\b(?<!-)(timeout|concurrency)(?= must|[,.])": r"--\1",
    r"\bdifferent overwrite\b": "different --overwrite",
    r"\bdifferent validate\b": "different --no-validate",
    r"\bverify must": "--ca-file must",
    r"\bor None for no limit": "or 0 for no limit",
    r"\bA RetryPolicy needs.*": "--attempts must be 1 or more.",
    r'; on_misfit="null" types them and lists such cells': "",
    r"; a proxy's login belongs on http_client": "; a proxy's login belongs in HTTPS_PROXY",
    r"; error\.report\.missing names them": "",
    # Whatever looks like a token, in case one was given where a name belongs.
    r"\b(?:[0-9A-F]{32}){1,2}\b": "[secret]",
}


def in_flags(message: object) -> str:
    text = str(message)
    for keyword, flag in _FLAGS.items():
        text = re.sub(keyword, flag, text)
    return text
