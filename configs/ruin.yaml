description: The chance that an insurer is ever ruined, by its initial capital
model: queue
# Ruin from a capital u is as likely as a wait over u, in a queue whose service times are the
# claims and whose clock is the premium earned. Here 0.8 claims arrive for each unit of premium.
parameters:
  arrivals: {rate: 0.8}
  service: {distribution: gamma, mean: 1, shape: 0.5}
measures: waiting_time
levels: [20, 100, 500]
cases:
  gamma claims: {methods: [is, exact]}
  Pareto claims:
    parameters.service: {distribution: pareto, mean: 1, shape: 2.5}
seed: 1
