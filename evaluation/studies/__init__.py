"""The papers' studies, by name."""

from collections.abc import Callable

from evaluation.studies import firm_energy
from evaluation.studies.study import Request, Study

STUDIES: dict[str, Callable[[Request], Study]] = {"firm-energy": firm_energy.run}
