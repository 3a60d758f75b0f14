"""Why a network cannot overflow, or does not suit a method."""

from rare_sim.models.jackson.network import Network


def impossibility(network: Network, level: int) -> str:
    """Why no path overflows; empty if some do."""
    if not network.is_target_reached:
        return "no customer ever reaches the target"
    if network.is_papers and not network.slowed.first and network.threshold(level) < level:
        return "server 1 stops before queue 2 reaches the level"
    return ""


def instability(network: Network, level: int | None = None) -> str:
    """Empty if the network is stable."""
    if not network.is_stable:
        node = network.loads.argmax()
        return f"node {network.numbers[node]} has the load {network.loads[node]:.4g}"
    if not network.is_stable_at(level):
        return f"the slow-down raises the load to {network.load(level):.4g}"
    return ""


def without_tilt(network: Network, level: int | None = None) -> str:
    """Why there is no change of measure, nor a decay rate; empty if there is."""
    if cause := instability(network, level):
        need = "this method needs a stable network, with loads below 1"
        return f"{need}, but {cause}; lower the arrival rates"
    if network.slowdown and not network.is_papers:
        return "with a slow-down, this method needs node 2 as the target"
    return ""


def without_reversal(network: Network) -> str:
    broken = "reversal needs a product form, which the slow-down breaks"
    return without_tilt(network) or (broken if network.slowdown else "")


def without_guided(network: Network) -> str:
    other = "guided needs two nodes, with node 2 as the target"
    return without_tilt(network) or ("" if network.is_papers else other)
