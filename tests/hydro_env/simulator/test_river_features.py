"""Losses, offtakes, licences, power pools and low water: single steps worked by hand."""

import numpy as np
import pytest
from rivers import HM3, HOURS, make_env, near, one_lake, play, random_river, run

import hydro_env
from hydro_env import Codec, wrappers
from hydro_env.case.checks import case_warnings
from hydro_env.envs.rendering import draw_river

BELOW = {"reservoirs.lower": {"capacity_hm3": 99, "initial_hm3": 10}, "outlets.dam.to": "lower"}
PUMP = {"from": "lower", "to": "lake", "flow_m3s": 10, "power_mw": 30}
TOWN = {"reaches.town": {}, "outlets.dam.to": "town"}
FARM = {"from": "lake", "flow_m3s": 5, "shortage_price_per_hm3": 9}
LICENCE = "outlets.dam.volume_limit"


def column(infos, quantity, name):
    return [info[quantity][name] for info in infos]


def test_a_channel_loses_its_share_before_the_water_travels():
    changes = {"outlets.dam.loss_fraction": 0.2, "outlets.dam.travel_fractions": [0.5, 0.5]}
    infos = run(BELOW | changes | {"outlets.dam.initial_flow_m3s": 10}, [20], [0])
    assert column(infos, "storage_hm3", "lower") == near([10 + 12 * HM3, 10 + 20 * HM3])
    assert infos[0]["reward"] == near(20 * HOURS)


def test_a_lake_without_an_outlet_overflows_out_of_the_river():
    (info,) = run(BELOW | {"reservoirs.lower.initial_hm3": 98}, [10])
    assert (info["storage_hm3"]["lower"], info["spill_hm3"]["lower.overflow"]) == near((99, 2.6))


def test_a_reach_serves_demands_then_offtakes_then_pumps():
    changes = TOWN | {
        "reservoirs.side": {"capacity_hm3": 99, "initial_hm3": 0},
        "pumps.lift": PUMP | {"from": "town", "to": "side"},
        "outlets.canal": {"from": "town", "spillway_m3s": 6},
        "demands.farm": FARM | {"from": "town", "to": "side", "return_fraction": 0.4},
    }
    infos = run(changes, *({"dam": dam, "canal": 6, "lift": 10} for dam in (8, 15, 25)))
    flows = [column(infos, "flow_m3s", name) for name in ("farm", "canal", "lift", "town")]
    assert np.array(flows) == near(np.array([[5, 5, 5], [3, 6, 6], [0, 4, 10], [0, 0, 4]]))
    assert infos[-1]["storage_hm3"]["side"] == near((3 * 2 + 14) * HM3)
    assert infos[-1]["energy_mwh"]["lift"] == near(-30 * HOURS)


def test_a_pump_from_a_reach_below_stops_when_its_lake_is_full():
    changes = TOWN | {"pumps.lift": PUMP | {"from": "town"}, "reaches.town.inflow_m3s": 50}
    (info,) = run(changes | {"reservoirs.lake.initial_hm3": 100}, [14, 10])
    assert info["flow_m3s"] == near({"dam": 14, "lift": 4, "town": 60})
    assert info["storage_hm3"]["lake"] == near(100)


@pytest.mark.parametrize("source", ["lower", "brook"])
def test_a_pump_lifts_only_what_its_lake_can_hold_after_its_inflow_and_releases(source):
    changes = BELOW | {"reaches.brook.inflow_m3s": 50, "pumps.lift": PUMP | {"from": source}}
    changes |= {"reservoirs.lake.initial_hm3": 100 - HM3}
    infos = run(changes, [13, 10], [5, 10], [30, 10])
    assert column(infos, "flow_m3s", "lift") == near([4, 0, 10])
    assert column(infos, "spill_hm3", "dam") == near([0, 5 * HM3, 10 * HM3])
    assert infos[0]["adjustment_hm3"]["lift"] == near(-6 * HM3)


def test_a_full_lake_stops_a_chain_of_pumps():
    lakes = {"lower": (10, 10), "lowest": (99, 50)}
    changes = {
        f"reservoirs.{n}": {"capacity_hm3": c, "initial_hm3": s} for n, (c, s) in lakes.items()
    }
    changes |= {"pumps.lift": PUMP, "pumps.feed": PUMP | {"from": "lowest", "to": "lower"}}
    (info,) = run(changes | {"reservoirs.lake.initial_hm3": 100}, [13, 10, 10])
    assert info["flow_m3s"] == near({"dam": 13, "lift": 3, "feed": 3})


def test_a_reversible_unit_pumps_only_with_the_share_of_it_that_works():
    changes = BELOW | {"pumps.lift": PUMP | {"reverses": "dam"}}
    infos = run(changes | {"outlets.dam.turbine.available_m3s": [0, 5, 99]}, *[[0, 10]] * 3)
    assert column(infos, "flow_m3s", "lift") == near([0, 2.5, 10])


@pytest.mark.parametrize(("low_gate", "intake"), [(0, None), (7, None), (0, 47)])
def test_a_weir_passes_only_what_its_turbine_leaves_above_the_crest(low_gate, intake):
    curve = {"storage_hm3": [50 - 25 * HM3, 50], "flow_m3s": [low_gate, 500]}
    changes = {"outlets.dam.spillway_m3s": None, "outlets.dam.spillway": curve}
    first, second = run(changes | {"outlets.dam.turbine.minimum_storage_hm3": intake}, [520], [520])
    assert first["flow_m3s"]["dam"] == near(10 + 25 + low_gate)
    assert second["spill_hm3"]["dam"] == near(low_gate * HM3)


def test_two_weirs_do_not_together_draw_a_lake_below_their_crest():
    curve = {"storage_hm3": [50 - 100 * HM3, 50], "flow_m3s": [0, 80]}
    weir = {"from": "lake", "spillway": curve}
    (info,) = run({"outlets": {"left": weir, "right": weir}}, [80, 80])
    assert info["flow_m3s"] == near({"left": 80, "right": 30})


def test_a_reversible_unit_passes_water_only_by_its_gates_while_it_pumps():
    changes = BELOW | {"pumps.lift": PUMP | {"reverses": "dam"}, "outlets.dam.spillway_m3s": 3}
    pumping, generating = run(changes, [20, 5], [20, 1e-6])
    assert pumping["flow_m3s"] == near({"dam": 3, "lift": 5})
    assert pumping["energy_mwh"] == near({"dam": 0, "lift": -15 * HOURS})
    assert (generating["energy_mwh"]["dam"], generating["flow_m3s"]["lift"]) == (near(2000), 0)


def test_below_its_intake_a_turbine_leaves_the_water_to_the_gates():
    infos = run({"outlets.dam.turbine.minimum_storage_hm3": 50 - 5 * HM3}, [40], [20])
    assert column(infos, "flow_m3s", "dam") == near([40, 20])
    assert column(infos, "energy_mwh", "dam") == near([15 * HOURS, 0])


def test_a_cap_charges_each_hm3_once_and_resets():
    licence = {"max_hm3": 10, "used_hm3": 1, "resets": "01-12", "price_per_hm3": 7}
    infos = run({LICENCE: licence, "calendar.steps": 4}, *[[20]] * 4)  # step 3 begins on the 13th
    assert [info["reward_limits"] for info in infos] == near([0, -7 * 5.4, -7 * 7.2, 0])
    assert column(infos, "licence_used_hm3", "dam") == near([8.2, 10, 10, 7.2])


def test_a_floor_falls_due_at_the_reset_and_at_the_end():
    licence = {"min_hm3": 10, "resets": "01-06", "price_per_hm3": 1, "pro_rata": False}
    infos = run({LICENCE: licence}, [10], [10], [5])
    assert column(infos, "violation_hm3", "dam.min_volume") == near([0, 2.8, 8.2])


def test_the_observation_holds_what_is_used_of_a_licence():
    env = make_env(one_lake({LICENCE: {"max_hm3": 10, "price_per_hm3": 1}}))
    env.reset(seed=0)
    observation = env.step(env.unwrapped.codec.to_action([10]))[0]
    assert env.unwrapped.codec.decode(observation).licence_used_hm3 == near({"dam": 3.6})
    named = wrappers.NamedObservations(env).observation(observation)
    assert named["licence_used_hm3:dam"] == near([3.6])


def test_a_negative_inflow_empties_even_the_dead_storage():
    changes = {"reservoirs.lake.inflow_m3s": -100, "reservoirs.lake.minimum_hm3": 20}
    infos = run(changes | {"reservoirs.lake.evaporation.flow_m3s": 1}, [20], [20])
    assert column(infos, "storage_hm3", "lake") == near([14, 0])
    assert column(infos, "flow_m3s", "dam") == [0, 0]
    assert column(infos, "evaporation_hm3", "lake") == near([0, 14 - 36])


def test_a_losing_reach_runs_dry():
    infos = run(TOWN | {"reaches.town.inflow_m3s": -8}, [20], [5])
    assert column(infos, "flow_m3s", "town") == near([12, 0])


def test_rain_fills_a_lake_below_its_minimum_over_its_smallest_area():
    rain = {"mm_per_day": -24, "full_area_km2": 30, "empty_area_km2": 10}
    changes = {"reservoirs.lake.evaporation": rain, "reservoirs.lake.minimum_hm3": 55}
    first, second = run(changes, [20], [20])
    assert (first["storage_hm3"]["lake"], first["flow_m3s"]["dam"]) == near((54.6, 0))
    assert second["flow_m3s"]["dam"] * HM3 == near(4.2)


def test_a_decoded_storage_is_moved_to_the_minimum_only_from_a_hair_below():
    layout = Codec(one_lake({"reservoirs.lake.minimum_hm3": 30})).layout
    assert [layout.within_range(np.array([s]))[0] for s in (30 - 2e-6, 29.9)] == [30, 29.9]


def test_the_tailwater_follows_its_schedule():
    changes = {
        "reservoirs.lake.levels": {"storage_hm3": [0, 100], "level_m": [100, 200]},
        "outlets.dam.turbine.reference_head_m": 50,
        "outlets.dam.turbine.tailwater_m": [100, 125, 160],
    }
    infos = run(changes, [10], [10], [10])
    assert column(infos, "energy_mwh", "dam") == near([10 * HOURS, 5 * HOURS, 0])


@pytest.mark.parametrize("seed", range(24))
def test_each_lake_balances_and_each_rule_holds(seed):
    case, random = random_river(seed, seed % 2, extras=True), np.random.default_rng(seed)
    codec, timeline = Codec(case), case.calendar.timeline
    _, _, infos = play(case, lambda _: random.uniform(-1.2, 1, len(codec.controls)), seed)
    seen = {
        (quantity, name): np.array([info[quantity][index] for info in infos])
        for quantity, names in codec.names.items()
        for index, name in enumerate(names)
    }
    to_hm3 = timeline.seconds / 1e6
    gains = {n: x.inflow_m3s.on(timeline) * to_hm3 for n, x in (case.lakes | case.reaches).items()}
    for site, shares in case.inflows.shares.items():
        for node, share in shares.items():
            gains[node] += share.on(timeline) * seen["inflow_m3s", site] * to_hm3
    for name, link in case.links.items():
        volume = seen["flow_m3s", name] * to_hm3
        assert volume.min() >= 0
        gains[getattr(link, "source", name)] -= volume
        if link.to:
            loss, back = (getattr(link, key, None) for key in ("loss_fraction", "return_fraction"))
            kept = 1 - loss.on(timeline) if loss else back.on(timeline) if back else np.ones(8)
            fractions = getattr(link, "travel_fractions", [1])
            earlier = (getattr(link, "initial_flow_m3s", 0) or 0) * timeline.step.days * 0.0864
            sent = np.r_[np.full(len(fractions) - 1, earlier * kept[0]), volume * kept]
            gains[link.to] += np.convolve(sent, fractions, "valid")
        if turbine := getattr(link, "reverses", None):
            assert not (volume * seen["energy_mwh", turbine]).any()
            if available := case.outlets[turbine].turbine.available_m3s:
                assert not volume[available.on(timeline) == 0].any()
        if name in case.pumps and not (lake := case.lakes[link.to]).flood:
            overflow = seen.get(("spill_hm3", f"{link.to}.overflow"), 0)
            assert (np.minimum(volume, overflow) <= 3e-7 * lake.capacity_hm3).all()
    for name, lake in case.lakes.items():
        lost = seen["evaporation_hm3", name] + seen.get(("spill_hm3", f"{name}.overflow"), 0)
        storages = seen["storage_hm3", name]
        assert storages == pytest.approx(lake.initial_hm3 + np.cumsum(gains[name] - lost), abs=1e-8)
        assert storages.min() >= -1e-9 and (lake.flood or storages.max() <= lake.capacity_hm3)
    for name in case.reaches:  # only a dry reach fails to lose what it should
        assert gains[name].max() <= 1e-9 and abs(gains[name] @ seen["flow_m3s", name]) < 1e-7


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (BELOW | {"outlets.dam.loss_fraction": 1.2}, "dam.loss_fraction: .*0 to 1"),
        (BELOW | {"outlets.dam.loss_fraction": -0.1}, "dam.loss_fraction: .*negative"),
        ({"outlets.dam.loss_fraction": 0.1}, "dam: loss_fraction needs"),
        (BELOW | {"demands.f": FARM | {"to": "lower", "return_fraction": 2}}, "f.return_fraction"),
        ({"demands.f": FARM | {"return_fraction": 0.5}}, "demands.f: .*`to` and return_fraction"),
        ({"demands.f": FARM | {"to": "lake", "return_fraction": 0.5}}, "demands.f: .*cycle"),
        ({"demands.f": FARM | {"to": "sea", "return_fraction": 0.5}}, "demands.f.to: unknown"),
        ({LICENCE: {"price_per_hm3": 1}}, "volume_limit: give max_hm3"),
        ({LICENCE: {"price_per_hm3": 1, "max_hm3": -1}}, "volume_limit.max_hm3"),
        ({LICENCE: {"price_per_hm3": 1, "max_hm3": 1, "min_hm3": 2}}, "min_hm3 exceeds max_hm3"),
        ({LICENCE: {"price_per_hm3": 1, "max_hm3": 1, "resets": "02-29"}}, "volume_limit.resets"),
        ({"outlets.dam.turbine.minimum_storage_hm3": 100}, "minimum_storage_hm3: .*capacity"),
        (BELOW | {"pumps.p": PUMP | {"reverses": "dan"}}, "p.reverses: .*did you mean 'dam'"),
        (
            BELOW | {"pumps.p": PUMP | {"from": "lake", "to": "lower", "reverses": "dam"}},
            "p.reverses: .*opposite way",
        ),
        (
            BELOW | {f"pumps.{name}": PUMP | {"reverses": "dam"} for name in "pq"},
            "q.reverses: pumps.p already",
        ),
        (TOWN | {"pumps.p": PUMP | {"from": "lake", "to": "town"}}, "pumps.p.to: must be"),
        (
            TOWN
            | {"outlets.c.from": "town", "outlets.c.spillway.storage_hm3": [0, 1]}
            | {"outlets.c.spillway.flow_m3s": [0, 1]},
            "outlets.c.spillway: needs a lake",
        ),
        ({"ponds.p": {"capacity_hm3": 1, "initial_hm3": 0}}, "ponds.p: no outlet"),
        ({"reservoirs.r": {"capacity_hm3": 1, "initial_hm3": 0}}, "reservoirs.r: no outlet"),
        ({"reservoirs.lake.initial_hm3": -1}, "lake.initial_hm3"),
    ],
)
def test_a_senseless_value_is_refused_by_its_key(changes, message):
    with pytest.raises(ValueError, match=message):
        one_lake(changes)


def test_a_reach_that_nothing_feeds_is_warned_of():
    reaches = {"reaches.dry.to": "lake", "reaches.brook.inflow_m3s": 1}
    (warning,) = case_warnings(one_lake(TOWN | reaches))
    assert warning.startswith("reaches.dry: nothing feeds it")


@pytest.mark.parametrize("seed", range(4))
def test_the_features_are_saved(seed, tmp_path):
    case = random_river(seed, variable_head=True, extras=True)
    case.save(tmp_path / "case.toml")
    assert hydro_env.load_case(tmp_path / "case.toml") == case


def test_the_drawing_names_the_features():
    changes = BELOW | {
        "outlets.dam.loss_fraction": [0.1, 0.2, 0.1],
        "pumps.lift": PUMP
        | {"reverses": "dam", "volume_limit": {"max_hm3": 5, "price_per_hm3": 1}},
        "demands.farm": FARM | {"to": "lower", "return_fraction": 0.4},
    }
    labels = {text.get_text() for text in draw_river(one_lake(changes)).axes[0].texts}
    assert labels >= {
        "dam: 20 MW, loses 10% to 20%",
        "lift: pump, reverses dam, ≤ 5 hm³ a year",
        "farm: demand, returns 40%",
    }
