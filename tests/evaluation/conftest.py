import pytest


@pytest.fixture
def without_pictures(monkeypatch):
    """Figures are still made, but not rendered, which takes most of a small run's time."""
    monkeypatch.setattr("evaluation.report.page.png", lambda figure: b"")
