"""Dated records, as agencies and spreadsheets save them."""

from hydro_env.records.flows import read_flows
from hydro_env.schedule import RecordWarning

__all__ = ["RecordWarning", "read_flows"]
