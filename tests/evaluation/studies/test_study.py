import re

from evaluation.studies.study import Request, Study, beside


def test_the_papers_figures_stand_beside_ours_where_it_has_any():
    rows = beside("wet", "sdp", {"cost": 1.5, "spill": 2}, [1.25]) + beside(
        "dry", "sop", {"cost": 3}
    )
    study = Study("A study", Request(True, 0, 1), "What was done.", rows, [])
    study.show_settings(rows)
    cells = re.findall("<td>(.*?)</td>", study.page.html())
    assert cells == ["sdp", "1.500 (1.25)", "2.000", "sop", "3.000"]
