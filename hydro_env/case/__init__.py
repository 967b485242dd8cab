"""A river as data: its elements, and how they are loaded and checked."""

from hydro_env.case.case import Case
from hydro_env.case.loading import CaseLike, case_names, load_case

__all__ = ["Case", "CaseLike", "case_names", "load_case"]
