"""How often `auto` answers where `exact` cannot, and how well. For `make verify`."""

import large_models
import pytest
from answering import outcome, summary

pytestmark = pytest.mark.verify

MODELS = {
    "many_sources": 70,
    "outages_and_bursts": 60,
    "disk_groups": 50,
    "k_out_of_n": 50,
    "queueing_network": 30,
    "coxian_machines": 40,
}


def outcome_of(task, seed):
    question = task.model, task.parameters, task.measure, task.level
    return outcome(*question, task.truth(), seed, task.truth_error)


def test_auto_answers_large_models():
    everything = []
    for kind, count in MODELS.items():
        seeds = range(1000, 1000 + count)
        outcomes = [outcome_of(getattr(large_models, kind)(seed), seed) for seed in seeds]
        summary(kind, outcomes)
        everything += outcomes
    found = summary("all", everything)
    assert found.answered >= 0.98
    assert found.covered >= 0.93
    assert found.worst_error < 5
    assert found.ninth_decile_seconds < 5
    assert found.median_seconds < 0.5
