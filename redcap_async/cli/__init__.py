"""The redcap-async command. Its flags are public, and its modules are not.

`app` names the commands, each in its own module. One reads its flags (`options`), and gives its
work to `running`, which ends in an exit code. All that is printed goes through `terminal`.
"""

import io
import sys

from redcap_async.errors import MissingExtraError
from redcap_async.extras import needs_extra


def main() -> None:
    # Redirected on Windows, output has a legacy code page, which lacks most letters.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with needs_extra("cli"):
            from redcap_async.cli.app import app
    except MissingExtraError as error:
        sys.exit(str(error))
    app()
