"""Elasticities and factors, against formulas and against each other's methods."""

import csv
import io
import json
import math

import numpy as np
import pytest
from days import day
from helpers import SMALL, approx, breaking, on_off, prepared, rows, slow, spec
from queues import law, queue
from scipy import stats

import rare_sim
from rare_sim.report.effect_plots import draw_effects
from rare_sim.sampling.streams import CommonStream

ONE_SERVER = queue(0.8, law("exponential", 1), 1)
ROUTED = {"arrival_rates": [1, 0.4], "service_rates": [4, 3], "routing": [[0, 0.6], [0.2, 0.1]]}


def effects(given, vary=None, **keys):
    found = rare_sim.sensitivity(given, vary, **keys)
    return {effect.path.removeprefix("parameters."): effect for effect in found}


def assert_near(effect, truth):
    """Within four standard errors, which are small enough to prove something."""
    error = (effect.high - effect.low) / 4
    assert effect.status == "ok", effect.note
    assert error < 0.1 * max(abs(truth), 1)
    assert abs(effect.elasticity - truth) < 4 * error


@pytest.mark.parametrize("load", [0.8, 0.9999])
def test_one_server_has_the_elasticities_of_its_formula(load):
    """P(wait > t) is ρ exp(−(μ − λ) t)."""
    found = effects(spec("queue", queue(load, law("exponential", 1), 1), 30))
    assert found["arrivals.rate"].elasticity == approx(1 + 30 * load, 1e-5)
    assert found["service.mean"].elasticity == approx(1 + 30, 1e-5)
    two_servers = load**2 / (2 + load) * math.exp(-30 * (2 - load))
    assert found["servers"].factor == approx(two_servers / (load * math.exp(-30 * (1 - load))))
    assert list(found) == ["servers", "service.mean", "arrivals.rate"]


def test_a_change_is_computed_and_not_extrapolated():
    (effect,) = rare_sim.sensitivity(spec("queue", ONE_SERVER, 30), "traffic", change="-25%")
    assert effect.ratio.value == approx(0.75 * math.exp(-30 * 0.2))


def test_a_change_that_overloads_the_queue_gets_a_note():
    (effect,) = rare_sim.sensitivity(spec("queue", ONE_SERVER, 30), "traffic", change=0.3)
    assert effect.ratio is None
    assert effect.note == "with 30% more, the queue would be unstable"
    assert effect.rank == 1


def test_a_generator_keeps_its_row_sums():
    dense = {"generator": [[-1.3, 1.3], [2.1, -2.1]], "rates": [0, 3]}
    by_matrix = effects(spec("mmpp", {"sources": [dense], "server": {"rate": 2}}, 9))
    named = effects(spec("mmpp", {"sources": [on_off(1, 1.3, 2.1, 3)], "server": {"rate": 2}}, 9))
    assert "sources.1.generator.1.1" not in by_matrix
    expected = named["sources.1.off_to_on"].elasticity
    assert by_matrix["sources.1.generator.1.2"].elasticity == approx(expected, 1e-5)


def test_a_probability_of_one_gets_a_one_sided_answer():
    """Node 2's tail is its load to the power of the level, and the load is (p + 0.4) / 3."""
    parameters = ROUTED | {"routing": [[0, 1], [0, 0]], "target": 2}
    given = spec("network", parameters, 6, measures="tail")
    (effect,) = rare_sim.sensitivity(given, "parameters.routing")
    assert effect.elasticity == approx(6 / 1.4, 1e-5)
    assert "for a decrease" in effect.note


def test_a_corner_gets_both_of_its_slopes():
    transitions = [{"when": "x == 0", "rate": "max(a, 1) * a", "update": {"x": 1}}]
    chain = {"constants": {"a": 1.0}, "variables": {"x": 0}, "transitions": transitions}
    given = spec("markov", chain | {"target": "x > 0"}, None, measures="mean_time")
    (effect,) = rare_sim.sensitivity(given)
    assert effect.elasticity == approx(-2)
    assert effect.note.endswith("for a decrease, -1")


def test_a_parameter_that_acts_in_steps_gets_a_secant():
    def overflow(at):
        return rows("tandem", tandem | {"slowdown": {"rate": 1.5, "at": at}}, 10)[0].estimate

    tandem = {"arrival_rate": 1, "service_rates": [3, 2]}
    given = spec("tandem", tandem | {"slowdown": {"rate": 1.5, "fraction": 0.48}}, 10)
    (effect,) = rare_sim.sensitivity(given, "parameters.slowdown.fraction")
    assert effect.elasticity == approx(math.log(overflow(6) / overflow(5), 1.1))
    assert "only in steps" in effect.note


def test_a_day_is_varied_as_a_whole():

    found = effects(spec("queue", day([9, 3], [4, 5]), 1), change=None)
    assert set(found) == {"arrivals.counts", "service.mean", "servers"}
    before, after = (rows("queue", day([9, 3], x), 1)[-1].estimate for x in ([4, 5], [5, 6]))
    assert found["servers"].factor == approx(after / before)
    before, after = (rows("queue", day([9 * x, 3 * x], [4, 5]), 1)[-1] for x in (0.999, 1.001))
    slope = math.log(after.estimate / before.estimate) / math.log(1.001 / 0.999)
    assert found["arrivals.counts"].elasticity == approx(slope, 1e-4)


@pytest.mark.parametrize(
    ("model", "parameters", "measure", "method"),
    [
        ("fluid", SMALL | {"server": breaking(9.7, 0.6, 3.2)}, "overflow", "is"),
        slow("fluid", SMALL | {"server": breaking(9.7, 0.6, 3.2)}, "loss", "is"),
        slow("mmpp", SMALL, "tail", "is"),
        slow("mmpp", SMALL, "overflow", "standard"),
        slow("network", ROUTED, "overflow", "reversal"),
        slow("network", ROUTED | {"target": 2}, "overflow", "reversal"),
    ],
)
def test_likelihood_ratios_give_the_exact_elasticities(model, parameters, measure, method):
    truths = effects(spec(model, parameters, 6, measures=measure), change=None)
    given = spec(model, parameters, 6, method, measures=measure, replications=100_000)
    reals = [effect.path for effect in truths.values() if not effect.is_count]
    for path, effect in effects(given, reals, change=None).items():
        assert effect.technique == "likelihood ratios"
        if effect.status != "noise" or abs(truths[path].elasticity) > 0.2:
            assert_near(effect, truths[path].elasticity)


def test_common_random_numbers_give_the_exact_elasticity():
    given = spec("queue", ONE_SERVER, 30, "is", relative_error=0.03)
    (effect,) = rare_sim.sensitivity(given, "traffic")
    assert effect.technique == "common random numbers"
    assert_near(effect, 25)
    assert rare_sim.sensitivity(given, "traffic", threads=2)[0].slope == effect.slope


def test_the_paths_of_a_common_stream_keep_in_step():
    def spread(stream):
        """Of the difference that a small change in the server's rate makes."""
        models = [SMALL | {"server": breaking(rate, 0.6, 3.2)} for rate in (9.5, 9.52)]
        one, other = (prepared("fluid", x, 20, "is", "overflow").sample for x in models)
        draws = [(one(stream(n), 20_000), other(stream(n), 20_000)) for n in range(16)]
        return np.std([first[0].log_mean - second[0].log_mean for first, second in draws])

    assert spread(CommonStream) < spread(np.random.SeedSequence) / 2


def test_an_effect_in_the_noise_is_not_ranked():
    parameters = SMALL | {"sources": [*SMALL["sources"], {"rate": 1e-6}], "start": {}}
    found = effects(spec("mmpp", parameters, 9, "is", replications=2000), change=None)
    assert found["sources.3.rate"].status == "noise"
    assert found["sources.3.rate"].rank is None
    ranks = [effect.rank for effect in found.values()]
    assert ranks[: ranks.index(None)] == list(range(1, ranks.index(None) + 1))
    assert not any(ranks[ranks.index(None) :])


@pytest.mark.verify
def test_a_neighbour_that_cannot_be_solved_is_simulated():
    """With one step, the tail is that of a normal variable of variance step^(2 hurst)."""
    parameters = {"mean_rate": 1, "service_rate": 2, "step": 2, "horizon": 2}
    given = spec("gaussian", parameters, 3, "auto", measures="tail", relative_error=0.03)
    (effect,) = rare_sim.sensitivity(given, "parameters.hurst", change=None)
    z = 5 / math.sqrt(2)
    assert_near(effect, stats.norm.pdf(z) / stats.norm.sf(z) * z * math.log(2) / 2)


def test_a_measure_of_zero_has_no_effects():
    found = rare_sim.sensitivity(spec("queue", ONE_SERVER, None), measure="blocking")
    assert {effect.status for effect in found} == {"skipped"}


def test_the_command(cli):
    printed = cli("sensitivity", "staffing", "--levels", "2 min", "--set", "cases={}").stdout
    rates = "sweep={parameters.arrivals.rate: [200/h, 220/h]}"
    options = "--levels", "2 min", "--set", "cases={}", "--set", rates, "--format", "json"
    before, after = json.loads(cli("run", "staffing", *options).stdout)["rows"]
    times = after["estimate"] / before["estimate"]
    assert f"10% more traffic makes a late answer {times:.2g} times as" in printed
    assert "200/h" in printed
    options = "--measure", "mean_waiting_time", "--vary", "parameters.service", "--format", "csv"
    lines = list(csv.DictReader(io.StringIO(cli("sensitivity", "staffing", *options).stdout)))
    assert [line["case"] for line in lines] == ["patient", "impatient"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--vary parameters.server", "did you mean 'parameters.servers'"),
        ("--measure waits", "choices are: waiting_time"),
        ("--measure tail", "tail needs a level"),
        ("--change 10", "give a percentage"),
    ],
)
def test_a_wrong_call_is_explained(cli, options, message):
    outcome = cli("sensitivity", "staffing", *options.split())
    assert outcome.exit_code == 2
    assert message in outcome.stderr


def test_the_bars_are_the_elasticities():
    found = rare_sim.sensitivity(spec("queue", ONE_SERVER, 30))
    axes = draw_effects(found).axes[0]
    assert [bar.get_width() for bar in axes.patches[1:]] == approx([31, 25], 1e-5)


def test_an_overload_is_said_in_words(cli):
    options = "--levels", "20 s", "--vary", "traffic", "--change", "50%"
    assert (
        "50% more traffic makes the queue unstable."
        in cli("sensitivity", "staffing", *options).stdout
    )
