from pathlib import Path

WEIGHT = float((Path(__file__).parent / "weights.txt").read_text())


def act(observation):
    return [WEIGHT]
