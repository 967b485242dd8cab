"""Dated records, as agencies and spreadsheets save them."""

from hydro_env.records.flows import RecordWarning, read_flows

__all__ = ["RecordWarning", "read_flows"]
