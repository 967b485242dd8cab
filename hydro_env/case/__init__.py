"""A river as data: its elements, and how they are loaded and checked."""

from hydro_env.case.case import Case
from hydro_env.case.loading import CaseLike, built_in_name, case_names, load_case, newest_case_names

__all__ = ["Case", "CaseLike", "built_in_name", "case_names", "load_case", "newest_case_names"]
