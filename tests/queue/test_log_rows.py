"""`where` and `skip_empty`, wherever a spec takes a column of a file."""

from pathlib import Path

import pytest
from helpers import approx, rows, spec
from queues import law, queue

import rare_sim

LOG = """time,method,status,zone,work,patience
0.5,GET,200,NA,1.5,9
1.5,POST,200,EU,2.5,
2.5,GET,304,EU,,7
4.0,get,200.0,NA,4.5,6
6.5,GET,500,,5.5,
9.0,POST,500,NA,6.5,4
"""


@pytest.fixture(autouse=True)
def with_log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("log.csv").write_text(LOG)


def column(name, **keys):
    return {"file": "log.csv", "column": name, **keys}


def loaded(parameters, **keys):
    return rare_sim.load(spec("queue", parameters, 1, "standard", **keys))


def values(experiment, key):
    return getattr(experiment.variants[0].parameters, key).recording.values.tolist()


def arrivals_where(where):
    return loaded(queue(column("time", where=where), law("exponential", 0.1)))


@pytest.mark.parametrize(
    ("where", "times"),
    [
        ({"method": "GET"}, [0.5, 2.5, 4.0, 6.5]),
        ({"Status": 200}, [0.5, 1.5, 4.0]),
        ({"status": [304, "500"]}, [2.5, 6.5, 9.0]),
        ({"status": 200, "zone": "NA"}, [0.5, 4.0]),
        ({"zone": [None, "EU"]}, [1.5, 2.5, 6.5]),
        ({"2": "POST"}, [1.5, 9.0]),
    ],
)
def test_where_keeps_the_rows_that_meet_every_condition(where, times):
    assert values(arrivals_where(where), "arrivals") == times


@pytest.mark.parametrize(
    ("where", "words"),
    [
        ({"method": "PSOT"}, "no row with method = PSOT; did you mean 'POST'.*: GET, POST, get"),
        ({"verb": "GET"}, "no column 'verb'; the choices are: time, method"),
        ({"method": "POST", "status": 304}, "no row has method = POST and status = 304 together"),
        ({"status": []}, "where.status: the list is empty"),
        ({"http": {"status": 1}}, "no column 'http.status'"),
        ({"status": [[200]]}, "where.status: is not a list of values"),
        ("status = 200", "where: is not a mapping"),
    ],
)
def test_a_wrong_filter_is_refused(where, words):
    with pytest.raises(rare_sim.SpecError, match=words):
        arrivals_where(where)


def test_a_number_matches_its_own_spelling_first():
    Path("log.csv").write_text("time,version\n1.5,1.1\n2,1.10\n4,1.1\n5,2.50\n9,2.50\n")
    assert values(arrivals_where({"version": 1.1}), "arrivals") == [1.5, 4]
    assert values(arrivals_where({"version": 2.5}), "arrivals") == [5, 9]


def test_a_listed_value_that_no_row_has_is_a_warning():
    with pytest.warns(rare_sim.SpecWarning, match="has '404' in column status"):
        arrivals_where({"status": [200, 404]})


def test_a_bad_cell_counts_only_in_a_kept_row_and_has_the_files_number():
    posts = queue({"rate": 0.1}, column("work", where={"method": "POST"}))
    assert values(loaded(posts), "service") == [2.5, 6.5]
    with pytest.raises(rare_sim.SpecError, match=r"row 4, column work: an empty.*skip_empty"):
        loaded(queue({"rate": 0.1}, column("work", where={"zone": "EU"})))


def test_a_filter_of_the_arrivals_alone_is_a_warning():
    parameters = queue(column("time", where={"status": 200}), column("status"), 500)
    with pytest.warns(rare_sim.SpecWarning, match="service: takes all the rows"):
        loaded(parameters)


def test_an_empty_service_drops_the_customer_and_an_empty_patience_does_not():
    patience = column("patience", skip_empty=True)
    with pytest.warns(rare_sim.SpecWarning, match="drops 17% of the arrivals"):
        found = loaded(queue(column("time"), column("work", skip_empty=True), patience=patience))
    assert values(found, "arrivals") == [0.5, 1.5, 4.0, 6.5, 9.0]
    assert values(found, "patience") == [9, 6, 4]
    assert found.notices()[0].startswith("log.csv: 5 rows, without 1 row with an empty cell; ")


def test_arrivals_can_keep_the_rows_without_a_service():
    found = loaded(queue(column("time", skip_empty=False), column("work", skip_empty=True), 9))
    assert len(values(found, "arrivals")) == 6
    assert len(values(found, "service")) == 5


def test_a_days_lists_take_a_filter():
    counts = column("work", where={"method": "POST"})
    parameters = queue({"counts": counts}, law("exponential", 1), 3, interval=10)
    assert loaded(parameters).variants[0].parameters.profile["arrivals"] == [2.5, 6.5]


def test_a_delay_of_a_chain_takes_a_filter():
    repair = column("work", where={"status": [200, 304]}, skip_empty=True)
    parameters = {
        "variables": {"down": 0},
        "transitions": [
            {"when": "down == 0", "rate": 1, "update": {"down": 1}},
            {"when": "down == 1", "after": repair, "update": {"down": 0}},
        ],
        "target": "down >= level",
    }
    (row,) = rows("markov", parameters, 1, "exact", measures="stationary")
    mean = (1.5 + 2.5 + 4.5) / 3
    assert row.estimate == approx(mean / (1 + mean), 1e-6)
