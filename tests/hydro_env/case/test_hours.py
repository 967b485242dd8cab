"""The keys for blocks of hours, and the blocks that finer prices give."""

import numpy as np
import pandas as pd
import pytest
from block_rivers import HALVES, from_a_file, peaking

import hydro_env
import policies
from hydro_env.case.blocks import block_names, blocks_of, by_price
from hydro_env.simulator.launcher import Launcher

GRID = {"zones": {"all": {}}, "blocks": {"a": {"share": 0.5}, "b": {"share": 0.5}}}


def test_a_tariff_with_few_levels_is_cut_between_them():
    prices = np.random.default_rng(0).choice([90.0, 55, 50, -5], 168)
    assert (np.array([90, 55, 50, -5])[by_price(prices, 4)] == prices).all()


def test_blocks_keep_each_steps_mean_through_months_and_clock_changes(tmp_path):
    hours = pd.date_range("2001-01-01", "2001-12-31", freq="h", tz="Europe/Paris", name="time")
    prices = pd.Series(np.random.default_rng(0).normal(40, 30, len(hours)), hours, name="price")
    prices.to_csv(tmp_path / "paris.csv")
    changes = {"market": {"price_per_mwh": {"file": str(tmp_path / "paris.csv")}}}
    for step, steps, count, names in (("1 month", 11, None, 6), ("1 day", 90, 24, 24)):
        calendar = {"calendar.step": step, "calendar.steps": steps, "market.blocks": count}
        case = peaking(changes | calendar)
        blocks, price = blocks_of(case, case.calendar.timeline), case.market.price_per_mwh
        assert len(block_names(case)) == names and (np.diff(blocks.prices(price)) <= 1e-9).all()
        assert (blocks.shares * blocks.prices(price)).sum(1) == pytest.approx(price.values)
    assert not block_names(peaking(changes | {"calendar.step": "1 hour", "market.blocks": 4}))


def test_format_1_runs_evenly_and_says_so(tmp_path):
    tables = peaking(from_a_file(tmp_path, np.arange(168.0))).to_dict()
    old, new = hydro_env.load_case(tables | {"format": 1}), hydro_env.load_case(tables)
    assert (old.market.blocks, block_names(old), len(block_names(new))) == (1, (), 6)
    with pytest.raises(ValueError, match="differ in dated"):
        policies.make("constant").fit(old).check_case(new)
    old = hydro_env.load_case(peaking({"market": {}, "grid": GRID}).to_dict() | {"format": 1})
    assert (old.grid.cycle, block_names(old)) == ("none", ())


def test_a_run_of_several_years_has_the_blocks_of_each(tmp_path):
    days = pd.date_range("2001-01-01", "2003-01-07", name="date")
    prices = np.random.default_rng(0).uniform(0, 100, 24 * len(days))
    model = {"kind": "outcomes", "sites": {"a": [[5]]}}
    changes = {"calendar.steps": 52, "inflows": {"shares": {"a": {"lake": 1}}, "model": model}}
    case = peaking(changes | from_a_file(tmp_path, prices) | {"market.known_in_advance": True})
    case = hydro_env.on_record(case, pd.Series(5.0, days), model="case", continuous=True)
    simulator = Launcher(case).span(2).codec.simulator()
    hours = np.concatenate(
        simulator.cycle.blocks.hourly(simulator.layout.case.market.price_per_mwh)
    )
    assert hours[: 52 * 168] == pytest.approx(prices[: 52 * 168]) and len(hours) >= 104 * 168


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"market.blocks.day.share": 0.4}, "market.blocks: the shares must sum to 1, not 0.9"),
        ({"market.blocks.day.factor": 2}, "market.blocks.day: unknown key 'factor'"),
        ({"market.blocks": 0}, "market.blocks: must be greater than or equal to 1"),
        ({"market.blocks": 2.5}, "market.blocks: must be a valid integer"),
        ({"market.blocks": 4}, "market.blocks: a number of blocks needs a price file"),
        ({"market.blocks": None, "market.cycle": "1 day"}, "market.cycle: needs blocks"),
        ({"market.cycle": "daily"}, "market.cycle: 'daily' is not a step"),
        ({"market.blocks.day.load_factor": 2}, "blocks.day.load_factor: needs a contract"),
        ({"market.price_per_mwh": None, "grid": GRID}, "`blocks` and `cycle` are the grid's"),
        ({"market": {}, "grid": GRID | {"blocks": HALVES}}, "blocks.day.price_factor: is for a"),
    ],
)
def test_bad_keys_are_named(changes, words):
    with pytest.raises(ValueError, match=words):
        peaking(changes)
