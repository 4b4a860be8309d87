"""The redcap-async command. Its flags are public, and its modules are not."""

import sys

from redcap_async.errors import MissingExtraError, needs_extra


def main() -> None:
    try:
        with needs_extra("cli"):
            from redcap_async.cli.app import app
    except MissingExtraError as error:
        sys.exit(str(error))
    app()
