"""Which writer a download's extension calls for."""

from redcap_async.errors import InputError
from redcap_async.files.writers.sinks import CsvSink, JsonLinesSink, JsonSink, OdmSink, Sink


def sink_for(suffix: str) -> type[Sink]:
    if suffix == ".parquet":
        from redcap_async.files.writers.parquet import ParquetSink

        return ParquetSink
    if suffix == ".xlsx":
        from redcap_async.files.writers.xlsx import XlsxSink

        return XlsxSink
    sinks = {".csv": CsvSink, ".json": JsonSink, ".jsonl": JsonLinesSink, ".xml": OdmSink}
    if suffix not in sinks:
        raise InputError(
            f"There is no download format {suffix!r}. "
            "Use .csv, .json, .jsonl, .xml, .parquet or .xlsx."
        )
    return sinks[suffix]
