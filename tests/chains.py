"""Random `markov` models, and their measures by dense algebra on Python's own expressions."""

import numpy as np
from scipy.linalg import expm

MEASURES = ["overflow", "within", "stationary", "mean_time"]


def step(when, rate, **update):
    return {"when": when, "rate": rate, "update": update}


def random_chain(seed, spread=0.7):
    """Parameters and a level. Two queues, with some of: batches, feedback, a mode, and resets."""
    random = np.random.default_rng(seed)
    names = ["a", "b", "mu", "nu", "flip", "flop"]
    typical = [1, 0.3, 3, 3.5, 0.4, 2]
    rates = (typical * np.exp(random.uniform(-spread, spread, 6))).round(3).tolist()
    steps = [
        step("x < level", "a", x="x + 1"),
        step(
            "x > 0",
            random.choice(["mu", "mu * min(x, 2) / 1.5", "mu if on else mu / 3"]).item(),
            x="x - 1",
            y="min(y + 1, level)",
        ),
        step("y > 0", "nu", y="y - 1"),
    ]
    extras = [
        [step("true", "b", y="min(y + 2, level)")],
        [step("y > 0 and x < level", "b", x="x + 1", y="y - 1")],
        [step("true", "flip if on else flop", on="1 - on")],
        [step("x + y > 1", "b / 2", x=0, y="y // 2")],
    ]
    steps += [one for extra in extras if random.random() < 0.4 for one in extra]
    targets = [
        "y >= level",
        "x + y >= level",
        "x == level or y > level - 1",
        "2 * min(x, y) >= level",
    ]
    return {
        "constants": dict(zip(names, rates, strict=True)),
        "variables": {"x": int(random.integers(2)), "y": 1, "on": 1},
        "transitions": steps,
        "target": targets[random.integers(4)],
        "stop": ["x + y == 0", "y == 0"][random.integers(2)],
        "horizon": round(random.uniform(1, 8), 2),
    }, int(random.integers(3, 10))


def random_repairable(seed):
    """Parameters and a level. Two or three kinds of part, of which any can fail the system."""
    random = np.random.default_rng([seed, 1])
    level, kinds = int(random.integers(3, 6)), ["a", "b", "c"][: random.integers(2, 4)]
    rarity, steps, failures = 10 ** random.uniform(-7, -4), [], []
    for index, kind in enumerate(kinds):
        fatal = level - index % 2
        wear = (rarity * 10 ** random.uniform(-1, 1)) ** (1 / fatal) / level
        is_tended = " and ".join([f"{kind} > 0", *(f"{first} == 0" for first in kinds[:index])])
        steps += [
            step("true", f"(level - {kind}) * {wear:.3g}", **{kind: f"{kind} + 1"}),
            step(is_tended, round(random.uniform(0.5, 2), 2), **{kind: f"{kind} - 1"}),
        ]
        failures.append(f"{kind} >= level - {index % 2}")
    return {
        "constants": {},
        "variables": dict.fromkeys(kinds, 0),
        "transitions": steps,
        "target": " or ".join(failures),
        "stop": " + ".join(kinds) + " == 0",
        "horizon": round(random.uniform(2, 20), 2),
    }, level


def log10_truth(parameters, measure, level):
    def value(text, state):
        names = parameters["constants"] | dict(zip(parameters["variables"], state, strict=True))
        return eval(str(text), {"level": level, "true": True}, names)

    states, moves = [tuple(parameters["variables"].values())], []
    for origin, state in enumerate(states):
        for one in parameters["transitions"]:
            if value(one["when"], state) and value(one["rate"], state):
                pairs = zip(parameters["variables"], state, strict=True)
                after = tuple(value(one["update"].get(name, old), state) for name, old in pairs)
                states += [after] * (after not in states)
                moves.append((origin, states.index(after), value(one["rate"], state)))
    rates = np.zeros((len(states), len(states)))
    for origin, target, rate in moves:
        rates[origin, target] += rate
    generator = rates - np.diag(rates.sum(axis=1))
    is_target, is_stop = (
        np.array([bool(value(parameters[key], s)) for s in states]) for key in ("target", "stop")
    )
    free = ~is_target & ~(is_stop & (measure == "overflow"))
    inner, into = generator[free][:, free], generator[free][:, is_target].sum(axis=1)
    if measure == "stationary":
        generator[:, 0] = 1
        found = np.linalg.inv(generator)[0, is_target].sum()
    elif measure == "within":
        found = expm(generator * ~is_target[:, None] * parameters["horizon"])[0, is_target].sum()
    elif measure == "mean_time":
        found = np.linalg.solve(-inner, np.ones(len(inner)))[0]
    else:
        chances = is_target.astype(float)
        chances[free] = np.linalg.solve(-inner, into)
        found = rates[0] @ chances / rates[0].sum()
    return float(np.log10(found))
