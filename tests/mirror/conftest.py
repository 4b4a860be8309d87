import secrets

import pytest
import sqlalchemy as sa

from tests.servers import needs_postgres, postgres_server


@pytest.fixture(scope="session")
def postgres():
    with postgres_server() as url:
        yield url


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=needs_postgres)])
def database(request, tmp_path):
    """The URL of an empty one."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/study.sqlite"
    url, schema = request.getfixturevalue("postgres"), f"s{secrets.token_hex(4)}"
    with sa.create_engine(url, poolclass=sa.NullPool).begin() as db:
        db.exec_driver_sql(f"CREATE SCHEMA {schema}")
    return f"{url}?options=-csearch_path%3D{schema}"
